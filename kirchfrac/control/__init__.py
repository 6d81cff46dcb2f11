"""Choosing the steps: from a given grid, or from a tolerance."""
