"""Make one fit from the fits of several imputed data sets."""
