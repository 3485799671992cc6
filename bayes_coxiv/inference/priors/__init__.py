"""The priors: how they are read, how they join, and the anchored posterior's tilt."""
