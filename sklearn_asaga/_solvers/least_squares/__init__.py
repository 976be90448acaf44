"""The methods that use a Gram matrix, and solve many targets or penalties at once."""
