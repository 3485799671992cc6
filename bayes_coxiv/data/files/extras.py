"""Import of the libraries that only the `files` extra installs."""

import importlib
from types import ModuleType

from bayes_coxiv._errors import InputError


def require(library: str) -> ModuleType:
    """The library, or an error that says how to install it."""
    try:
        return importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"Reading this format needs {library.replace('_', '-')}, which is not installed. "
            'Install it with: pip install "bayes-coxiv[files]"'
        ) from None
