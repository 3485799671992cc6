"""Instrumental-variable Cox models: a posterior, a stochastic EM and an exact MLE.

Only the names in `__init__.pyi` are public. Each is imported when first used, so that importing the
package loads neither PyMC nor matplotlib.
"""

import re as _re
from pathlib import Path as _Path
from typing import Any

__version__ = "0.1.0"

_STUB = _Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in _re.findall(r"(?m)^from (\S+) import \(?\s*(\w+)", _STUB)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = __import__(__name__ + _HOMES[name], fromlist=[name])
    value = globals()[name] = getattr(home, name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
