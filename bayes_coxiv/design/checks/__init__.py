"""Refuse a study that cannot be fitted, and warn of one that may be misread."""
