"""Checks of the model, the instruments and the algorithm."""
