"""What the data show by arm of the instrument, with no latent model."""
