"""Say on standard error what the package is busy with, once that has taken two seconds.

A terminal or a notebook gets a bar. Anything else, such as a log, gets one plain line to a stage.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

PATIENCE = 2.0
_TICK = 0.25
COMPILING = "Compiling, which is needed only once"
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(eq=False)
class Stage:
    """A piece of work in progress. Stages nest, and the outermost decides whether any is shown."""

    description: str
    shown: bool = True
    total: int | None = None
    unit: str = "step"
    own_bar: bool = False
    """Whether a library draws the bar."""
    done: int = 0

    def update(self, count: int = 1) -> None:
        """Count finished work."""
        self.done += count


stages: list[Stage] = []


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)


def _innermost() -> Stage | None:
    """The stage to show. What happens within a hidden stage is hidden too, apart from compiling."""
    current = None
    hidden = False
    for stage in list(stages):
        if not stage.shown:
            hidden = True
        if not hidden or stage.description == COMPILING:
            current = stage
    return current


def _watch(finished: threading.Event) -> None:
    """Show the current stage from a thread of its own, until `finished` is set."""
    if finished.wait(PATIENCE) or sys.stderr is None:
        return
    said: set[str] = set()
    bar: Any = None
    while not finished.is_set():
        stage = _innermost()
        if stage is not None and not is_watched():
            if stage.description not in said:
                print(f"{stage.description}...", file=sys.stderr, flush=True)
        elif bar is not None and stage is not None and bar.desc == stage.description:
            bar.n = stage.done
            bar.refresh()
        else:
            if bar is not None:
                bar.close()
            bar = None
            if stage is not None and not stage.own_bar:
                bar = _bar(stage)
        if stage is not None:
            said.add(stage.description)
        finished.wait(_TICK)
    if bar is not None:
        bar.close()


def _bar(stage: Stage) -> Any:
    from tqdm import tqdm

    form = None if stage.total else "{desc} [{elapsed}]"
    counts = {"total": stage.total, "initial": stage.done, "unit": stage.unit}
    return tqdm(desc=stage.description, bar_format=form, leave=False, **counts)


def _is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused this error.

    numba runs Python to hand back an array. If Ctrl-C arrives then, it returns with the exception
    set, which Python wraps in one or more `SystemError`s.
    """
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


@contextmanager
def progress(description: str, **options: Any) -> Iterator[Stage]:
    """Run a block as a `Stage`. Ctrl-C leaves as a `KeyboardInterrupt`, even from inside numba."""
    stage = Stage(description, **options)
    finished = threading.Event()
    watcher = None
    if stage.shown and not stages:
        watcher = threading.Thread(target=_watch, args=(finished,), daemon=True)
    stages.append(stage)
    try:
        if watcher is not None:
            watcher.start()
        yield stage
    except SystemError as error:
        if _is_interrupt(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        stages.remove(stage)
        finished.set()
        if watcher is not None and watcher.is_alive():
            watcher.join()


def busy(
    description: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Make a whole function a stage, which `progressbar=False` hides."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.wraps(function)
        def staged(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            with progress(description, shown=bool(options.get("progressbar", True))):
                return function(*arguments, **options)

        return staged

    return decorate
