"""The `bayes-coxiv` command. Nothing heavy is imported until a command runs."""

from bayes_coxiv.cli.program import main

__all__ = ["main"]
