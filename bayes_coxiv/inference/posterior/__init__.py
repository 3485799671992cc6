"""The compiled posterior density, and the sampling of it."""
