"""Priors, the PyMC model, and sampling."""
