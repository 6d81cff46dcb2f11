"""Forms, operators and solves in space. Vectors are arrays of this rank's own degrees of freedom."""
