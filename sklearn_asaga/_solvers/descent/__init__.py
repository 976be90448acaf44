"""The methods that take whole gradients, and lower the objective at every step."""
