"""The fast integrator: one integral over u, for one cause and a normal (U, V)."""
