"""Progress on standard error, shown only once a fit has taken long enough to need it."""

from typing import Any

from tqdm import tqdm


def progress(description: str, *, shown: bool, total: int | None = None, unit: str = "step") -> Any:
    """A context manager whose `update(n)` counts finished work."""
    return tqdm(desc=description, total=total, unit=unit, disable=not shown, delay=2, leave=False)
