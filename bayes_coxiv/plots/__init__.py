"""One file for each plot. Each draws on a `Sheet`, and returns its matplotlib figure."""
