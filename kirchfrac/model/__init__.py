"""What a user states: the problem and its conditions."""
