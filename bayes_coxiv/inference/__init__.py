"""The ways to fit the model."""
