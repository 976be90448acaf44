"""What all estimators share: checks of the arguments, the fit, and prediction."""
