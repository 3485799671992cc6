"""Read the outcome and the treatment: times, causes and rounding."""
