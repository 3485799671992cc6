"""Compile functions with numba, cache them, and let them call one another."""
