"""Fits of the losses whose slope is clipped, which have a kink or nearly so."""
