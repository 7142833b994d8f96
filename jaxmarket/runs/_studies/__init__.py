"""What a run computes for each market."""
