"""Point estimates: the exact MLE, the stochastic EM, and ordinary Cox for comparison."""
