"""Predict the time of a fit on more cores than the machine has."""
