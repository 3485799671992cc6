"""From files, formula and checks to one immutable design."""
