"""The hazard ratio that Cox's model would give in a very large trial of the study's people."""
