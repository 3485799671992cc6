"""Read single columns and options: numbers, times, flags and labels, with their limits."""
