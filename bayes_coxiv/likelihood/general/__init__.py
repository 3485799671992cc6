"""The general integrator: several causes, any treatment and any copula."""
