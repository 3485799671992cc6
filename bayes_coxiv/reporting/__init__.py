"""The HTML report, and the tables and pictures behind it."""
