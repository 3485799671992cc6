"""Instrumental-variable Cox models."""
