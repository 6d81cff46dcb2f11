"""The files that a run writes to be resumed from."""
