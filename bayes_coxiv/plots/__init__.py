"""One file for each plot. Each returns a matplotlib figure, and never shows it."""
