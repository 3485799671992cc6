"""People, their follow-up and its checks, as one immutable design."""
