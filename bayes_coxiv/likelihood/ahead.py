"""Compile on a second core. numba holds one lock while it works, so that takes a second process.

The process only fills the cache on disk. If it cannot start, or fails, the work is done here.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from bayes_coxiv._progress import COMPILING, progress
from bayes_coxiv._threads import available_cores
from bayes_coxiv.likelihood.compiling import cache_folder

_Code = TypeVar("_Code")


class Ahead(Generic[_Code]):
    """A module's function that compiles one of two kinds of code. Its results are kept."""

    def __init__(self, function: Callable[[bool], _Code]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._results: dict[bool, _Code] = {}
        self._helpers: dict[bool, subprocess.Popen[bytes]] = {}

    def _receipt(self, kind: bool) -> Path | None:
        """A file that says that the code is in the cache."""
        folder = cache_folder()
        return None if folder is None else Path(folder, f"{self._function.__name__}-{kind}.done")

    def start(self, kind: bool) -> None:
        """Have the work begun elsewhere, if it is needed and a core is free."""
        with self._lock, suppress(OSError):
            if kind not in {*self._results, *self._helpers} and self._is_worth_a_process(kind):
                module, name = self._function.__module__, self._function.__name__
                self._helpers[kind] = _launch(f"from {module} import {name}; {name}({kind})")

    def _is_worth_a_process(self, kind: bool) -> bool:
        receipt, program = self._receipt(kind), Path(sys.executable or "").name.lower()
        # Where Python is embedded, `sys.executable` may be the host program.
        usable = program.startswith("python") and available_cores() > 1
        return usable and receipt is not None and not receipt.exists()

    def __call__(self, kind: bool) -> _Code:
        """The function's result."""
        with self._lock:
            if kind not in self._results:
                if kind in self._helpers:
                    with progress(COMPILING):
                        self._helpers[kind].wait()
                self._results[kind] = self._function(kind)
                with suppress(OSError):
                    if receipt := self._receipt(kind):
                        receipt.touch()
            return self._results[kind]


def _launch(code: str) -> "subprocess.Popen[bytes]":
    """A silent process that imports what this one does, and does not outlive it."""
    helper = subprocess.Popen(
        [sys.executable, "-P", "-c", f"import gc, os; gc.disable(); {code}; os._exit(0)"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    atexit.register(helper.wait)
    atexit.register(helper.kill)  # the last comes first
    return helper
