"""The likelihood of any design, as lists of segments. Only those that need it compile it."""
