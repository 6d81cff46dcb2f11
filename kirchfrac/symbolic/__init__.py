"""Taking UFL expressions apart by what they depend on, and evaluating the parts."""
