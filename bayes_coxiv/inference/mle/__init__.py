"""Maximum likelihood by Newton's method, which the other ways to fit also use."""
