"""The one likelihood: `integrand` defines it, and `kernel` is its compiled twin."""
