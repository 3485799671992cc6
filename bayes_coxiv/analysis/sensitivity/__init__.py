"""How the answer depends on ρ, σ, the copula and the priors."""
