"""The certificate: how far a point is from the optimum."""
