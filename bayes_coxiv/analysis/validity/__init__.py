"""Whether the instrument is valid, whom it moves, and how to build one from a habit."""
