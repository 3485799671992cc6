"""Make the tilt that anchors a posterior on the instrument."""
