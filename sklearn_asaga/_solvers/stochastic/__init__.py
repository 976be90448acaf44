"""The methods that step on rows or columns in random order."""
