"""The paper's stochastic EM."""
