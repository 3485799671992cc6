"""The model in PyMC. Importing a module of this package loads PyMC."""
