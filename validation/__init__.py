"""The simulations behind docs/validation.md. They are not part of the installed package."""
