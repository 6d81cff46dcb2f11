"""The only time loop, the choice of its steps, and its results."""
