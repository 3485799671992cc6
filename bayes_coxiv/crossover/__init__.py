"""Trials in which people switch treatment. Only the command line imports this package."""
