"""What the designs of a scan's outcomes have in common, so that it is worked out only once."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Once:
    """Runs each step the first time that it is asked for, and from then on recalls its result.

    The arguments are not compared. So a step may read only what `Memo` takes to be the same.
    """

    def __init__(self, position: np.ndarray) -> None:
        self.position = position
        self._results: dict[Callable[..., Any], Any] = {}

    def __call__(
        self,
        step: Callable[_Arguments, _Result],
        *arguments: _Arguments.args,
        **options: _Arguments.kwargs,
    ) -> _Result:
        """The result of `step(*arguments, **options)`."""
        if step not in self._results:
            self._results[step] = step(*arguments, **options)
        return self._results[step]


class Memo:
    """A record for designs whose table, options and right side are the same, but not the outcome.

    An outcome's blanks may leave it fewer rows. The results for the most rows are those kept.
    """

    def __init__(self) -> None:
        self._kept: Once | None = None

    def for_rows(self, position: np.ndarray) -> Once:
        """The results so far for the rows at these positions in the table."""
        kept = self._kept
        if kept is not None and np.array_equal(kept.position, position):
            return kept
        once = Once(position)
        if kept is None or len(position) > len(kept.position):
            self._kept = once
        return once
