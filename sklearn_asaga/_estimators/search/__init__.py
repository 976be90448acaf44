"""Cross-validation over a grid of penalties."""
