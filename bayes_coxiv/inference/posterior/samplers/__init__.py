"""NUTS, Metropolis and importance sampling."""
