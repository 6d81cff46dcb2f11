"""The files that a run writes for people to read."""
