"""The anchored fit, and the checks of any fit against the instrument."""
