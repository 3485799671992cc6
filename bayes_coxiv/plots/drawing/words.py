"""Wording that the plots and the report share. It does not import matplotlib."""


def capitalised(text: str) -> str:
    """The text with a capital first letter. Unlike `str.capitalize`, it keeps the rest as it is."""
    return text[0].upper() + text[1:]
