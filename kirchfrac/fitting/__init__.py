"""Finding the parameters of a problem from measurements."""
