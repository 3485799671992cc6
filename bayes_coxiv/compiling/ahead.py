"""Compile on a second core. numba holds one lock while it works, so that takes a second process.

The process only fills the cache on disk. If it cannot start, or fails, the work is done here.
"""

import atexit
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from bayes_coxiv._progress import COMPILING, progress
from bayes_coxiv._threads import available_cores
from bayes_coxiv.compiling.decorators import CFunction

_LOCK = threading.Lock()
_started: set[CFunction] = set()


def start(function: CFunction) -> None:
    """Have a module's function compiled elsewhere, if the cache lacks it and a core is free."""
    with _LOCK, suppress(OSError):
        if function in _started or function.code is not None:
            return
        _started.add(function)
        if _can_start_python() and available_cores() > 1 and function.awaits_caching():
            helper = _launch(function)

            def wait() -> None:
                with progress(COMPILING):
                    helper.wait()

            function.before_compiling = wait


def _can_start_python() -> bool:
    """Where Python is embedded, `sys.executable` may be the host program."""
    return Path(sys.executable or "").name.lower().startswith("python")


def _launch(function: CFunction) -> "subprocess.Popen[bytes]":
    """Start a silent process that imports what this one does, and does not outlive it."""
    module = function.function.__module__
    name = next(name for name, value in vars(sys.modules[module]).items() if value is function)
    work = f"from {module} import {name}; {name}.compile()"
    helper = subprocess.Popen(
        [sys.executable, "-P", "-c", f"import gc, os; gc.disable(); {work}; os._exit(0)"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    atexit.register(helper.wait)
    atexit.register(helper.kill)  # the last to be registered runs first
    return helper
