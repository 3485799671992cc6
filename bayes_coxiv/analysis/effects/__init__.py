"""Survival and hazard ratios under each treatment, for a population or a person."""
