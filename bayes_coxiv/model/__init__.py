"""The model in plain NumPy: its parameters, its predictors, its integrand and its draws."""
