"""Data frames as they are: categories without one-hot encoding, and columns of mostly zeros."""
