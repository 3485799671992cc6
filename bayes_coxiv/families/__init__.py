"""The kinds of treatment and the copulas, each as one table."""
