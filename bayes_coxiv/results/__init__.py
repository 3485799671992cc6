"""Fits as immutable data: their tables, their printed form and their files."""
