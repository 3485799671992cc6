"""Parse a formula, and turn its terms into numeric columns."""
