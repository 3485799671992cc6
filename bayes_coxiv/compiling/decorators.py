"""Compile with numba, and keep the machine code on disk between processes.

numba notices a change to a function's own file only, not to what it calls or to the constants that
it imports. The cache folder is therefore named after all of that source. It lies outside the
package, so that a read-only install works. numba numbers its files without a lock, so processes
could get each other's code. Each kind of processor therefore has a folder of its own, and within
that so has each function, for each set of argument types.
"""

import functools
import hashlib
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from llvmlite import binding
from numba.core import event

from bayes_coxiv._progress import COMPILING, Stage, stages
from bayes_coxiv._writable import probe_folder

_PACKAGE = Path(__file__).parents[1]
_GENERATES_CODE = re.compile(
    r"^(import numba|from numba|from bayes_coxiv\.compiling)", re.MULTILINE
)
_COMPILED_FOLDERS = (_PACKAGE / "compiling", _PACKAGE / "likelihood")
_OWN_IMPORT = re.compile(r"^from bayes_coxiv\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# Fused multiply-adds only: reordering would undo the rounding trick in `exp`.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}
_COUNTING = "_nrt"
_ONE_AT_A_TIME = threading.RLock()


def compiled_sources() -> list[Path]:
    """The files of those folders, the others that generate machine code, and their imports."""
    found = set()
    for path in _PACKAGE.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if any(map(path.is_relative_to, _COMPILED_FOLDERS)) or _GENERATES_CODE.search(text):
            found.add(path)
            for module, names in _OWN_IMPORT.findall(text):
                imported = _PACKAGE.joinpath(*module.split("."))
                found.add(imported.with_suffix(".py"))
                found.update(imported / f"{name}.py" for name in re.findall(r"\w+", names))
    return sorted(path for path in found if path.is_file())


@functools.cache
def source_digest() -> str:
    """A short text that changes whenever the source of any compiled code does."""
    return _digest(b"".join(path.read_bytes() for path in compiled_sources()), 16)


def _digest(content: bytes, length: int) -> str:
    return hashlib.sha256(content).hexdigest()[:length]


def _processor_digest() -> str:
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = binding.get_host_cpu_features().flatten()
    return _digest(repr((binding.get_process_triple(), name, features)).encode(), 8)


@functools.cache
def cache_folder() -> str | None:
    """Where the machine code is kept. With nowhere to write, each process compiles anew."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("bayes-coxiv")
    folder = Path(root, f"compiled-{source_digest()}-{_processor_digest()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe_folder(folder)
    except OSError:
        return None
    return str(folder)


def _own_folder(function: Callable[..., Any], signature: Any) -> Path | None:
    root = cache_folder()
    if root is None:
        return None
    identity = f"{function.__module__} {function.__name__} {signature} {numba.__version__}"
    return Path(root, _digest(identity.encode(), 8))


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """numba takes a function's cache folder from its settings, and has no argument for it."""
    with _ONE_AT_A_TIME:
        before = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            yield
        finally:
            numba.config.CACHE_DIR = before


def _build(decorator: Any, function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Load or compile a function. A cache that cannot be read or written is emptied."""
    folder = _own_folder(function, signature)
    if folder is not None:
        try:
            with _caching_in(folder):
                return decorator(signature, cache=True, **_OPTIONS, **options)(function)
        except Exception:  # unpickling a cut file raises nearly anything
            shutil.rmtree(folder, ignore_errors=True)
    return decorator(signature, **_OPTIONS, **options)(function)


class CFunction:
    """A function that is called by its address. It is compiled when that is first asked for."""

    def __init__(self, function: Callable[..., Any], signature: Any, *, allocates: bool) -> None:
        self.function = function
        self._options = {} if allocates else _without_counting()
        self.signature = signature
        self.code: Any = None
        """numba's object for it, once it has been compiled."""
        self.before_compiling: Callable[[], None] = lambda: None
        """`ahead` sets this, to wait for the process that is filling the cache."""

    def compile(self) -> Any:
        """Load or compile it, unless that has been done, and return numba's object for it."""
        if self.code is None:
            self.before_compiling()
            with _ONE_AT_A_TIME:
                if self.code is None:
                    self.code = _build(numba.cfunc, self.function, self.signature, **self._options)
        return self.code

    @property
    def address(self) -> int:
        """Where its code lies in this process."""
        return int(self.compile().address)

    def awaits_caching(self) -> bool:
        """Whether there is a cache, and it lacks this function."""
        folder = _own_folder(self.function, self.signature)
        return folder is not None and not any(folder.rglob("*.nbc"))


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function of arrays and numbers that Python calls. It releases the GIL.

    Compiled code cannot call the result. It can call `internal(result.__wrapped__)`.
    """
    by_kinds: dict[tuple, Any] = {}

    @functools.cache
    def build(signature: tuple) -> Any:
        return _build(numba.njit, function, signature, nogil=True, no_cfunc_wrapper=True)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        kinds = tuple(map(_kind_of, arguments))
        if kinds not in by_kinds:
            with _ONE_AT_A_TIME:
                by_kinds[kinds] = build(tuple(map(numba.typeof, arguments)))
        return by_kinds[kinds](*arguments)

    return run


def _kind_of(argument: Any) -> Any:
    """What decides an argument's type in numba. This is many times quicker than `numba.typeof`."""
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim, argument.flags.num
    if isinstance(argument, tuple):
        return type(argument), *map(_kind_of, argument)
    return type(argument)


def internal(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only compiled code calls. It cannot be called from Python."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS | wrappers | options)(function)


def lean(function: Callable[..., Any], **options: Any) -> Any:
    """The same for one that allocates nothing, and so need not count references to its arrays."""
    return internal(function, **_without_counting() | options)


def _without_counting() -> dict[str, bool]:
    """The option that turns that counting off, which saves a quarter of the time of compiling.

    It is not public, and is left out if numba no longer has it. No result depends on it.
    """
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, _COUNTING):
            return {_COUNTING: False}
    return {}


def pasted(function: Callable[..., Any]) -> Any:
    """Paste a large function into its only caller, before either is compiled.

    numba would otherwise turn it, and all that it calls, into machine code twice.
    """
    return internal(function, inline="always")


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into the loops that call it, so that they vectorise."""
    return lean(function, forceinline=True)


def reordered(function: Callable[..., Any]) -> Any:
    """Compile a sum, whose terms may be added in any order."""
    return lean(function, forceinline=True, fastmath={"contract", "reassoc", "nsz"})


class _Announce(event.Listener):
    """Shows compiling as a stage of whatever asked for it."""

    def __init__(self) -> None:
        self._open: list[Stage] = []

    def on_start(self, _: Any) -> None:
        self._open.append(Stage(COMPILING))
        stages.append(self._open[-1])

    def on_end(self, _: Any) -> None:
        stages.remove(self._open.pop())


event.register("numba:compile", _Announce())
