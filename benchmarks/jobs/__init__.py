"""What runs in the workers. `equations`, `meter` and `stepping` also run on the release."""
