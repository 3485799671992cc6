"""What the instrument says by itself. Nothing here knows of U, of ρ or of the likelihood."""
