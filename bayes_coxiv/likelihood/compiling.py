"""Compile with numba, and keep the machine code on disk between processes.

numba notices a change to a function's own file only, not to the functions it calls. The cache
folder is therefore named after all the compiled source. It lies outside the package, so that a
read-only install works. numba numbers its files without a lock, so machines that share a home
folder could get each other's code: each kind of processor has a folder of its own.
"""

import gc
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import platformdirs
from llvmlite import binding
from numba.core import caching, ccallback, codegen, compiler, dispatcher, event, sigutils
from numba.core.environment import Environment
from numba.core.runtime import rtsys

from bayes_coxiv._progress import COMPILING, Stage, stages


@cache
def source_digest() -> str:
    """Changes whenever any compiled function's source does."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    marks = (b"likelihood.compiling import", b"Compiled code holds")
    compiled_sources = [source for source in sources if any(mark in source for mark in marks)]
    digest = hashlib.sha256(b"".join([Path(__file__).read_bytes(), *compiled_sources]))
    return digest.hexdigest()[:16]


def _processor_digest() -> str:
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()
    target = binding.get_process_triple(), name, codegen.get_host_cpu_features()
    return hashlib.sha256(repr((target, numba.config.CPU_FEATURES)).encode()).hexdigest()[:8]


@cache
def cache_folder() -> str | None:
    """Where the machine code is kept, if anywhere."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("bayes-coxiv")
    folder = Path(root, f"compiled-{source_digest()}-{_processor_digest()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None  # nowhere to write: compile anew in each process
    return str(folder)


class _OwnEnvironmentOnly(caching.CompileResultCacheImpl):
    """Inner functions touch no Python object. Loading their globals would import numba's source."""

    def reduce(self, result: Any) -> Any:
        return tuple(() if _are_environments(part) else part for part in super().reduce(result))


def _are_environments(part: Any) -> bool:
    return type(part) is tuple and all(isinstance(each, Environment) for each in part)


class _ForgivingCache(caching.FunctionCache):
    """A file that cannot be read or written is a miss, where numba would raise in every fit."""

    _impl_class = _OwnEnvironmentOnly

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # numba would also load its compiler, which a hit does not need
        try:
            code = self._load_overload(signature, context)
        except Exception:  # unpickling a cut file raises nearly anything
            self._discard()
            return None
        # Two processes that save at the same moment can give two signatures one file.
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return code if code is not None and code.signature.args == wanted else None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self._discard()

    def _discard(self) -> None:
        """The index is written first, so it may now point at another signature's code."""
        with suppress(OSError):
            for file in Path(self.cache_path).iterdir():
                if file.name.startswith(f"{self._impl.filename_base}."):
                    file.unlink(missing_ok=True)


def _use_cache(kind: type) -> None:
    """numba has no option for this, and a function with a signature compiles as it is made."""
    for module in (dispatcher, ccallback):
        vars(module)["FunctionCache"] = kind


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code.

    numba would optimise it and turn it into machine code, and do so again for each function that
    calls it, and for each that calls those. That is half of the time that compiling takes.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _NeverInlined(_Unfinished):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.linkage in ("", "external"):
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _LinkOnly(compiler.Compiler):
    library = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _LinkOnlyOnce(_LinkOnly):
    library = _NeverInlined


class _Announce(event.Listener):
    """Compiling is a stage of whatever asked for it. The collector is paused for our own code."""

    def __init__(self) -> None:
        self._open: list[tuple[Stage, bool]] = []

    def on_start(self, happening: Any) -> None:
        self._open.append((Stage(COMPILING), gc.isenabled() and _is_ours(happening)))
        stages.append(self._open[-1][0])
        if self._open[-1][1]:
            gc.disable()

    def on_end(self, _: Any) -> None:
        stage, paused = self._open.pop()
        stages.remove(stage)
        if paused:
            gc.enable()


def _is_ours(happening: Any) -> bool:
    function = getattr((happening.data or {}).get("dispatcher"), "py_func", None)
    return str(getattr(function, "__module__", "")).startswith("bayes_coxiv.")


event.register("numba:compile", _Announce())
# Fused multiply-adds only: reordering would undo the rounding trick in `exp`.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}


def _build(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    folder, before = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or before
    _use_cache(_ForgivingCache)
    try:
        return decorator(cache=folder is not None, **_OPTIONS | options)(function)
    finally:
        numba.config.CACHE_DIR = before
        _use_cache(caching.FunctionCache)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL."""
    made = _build(numba.njit, function, nogil=True, no_cfunc_wrapper=True)
    # numba would search every installed package for plug-ins, which a cached function cannot need.
    vars(made)["_compilation_chain_init_hook"] = lambda: None
    return made


def addressed(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, for compiled code to call by its address."""
    return _build(numba.njit, function, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


def internal(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only compiled code calls. It cannot be called from Python."""
    usual = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": _LinkOnly}
    return numba.njit(**_OPTIONS | usual | options)(function)


def lean(function: Callable[..., Any]) -> Any:
    """The same for one that allocates nothing, and so need not count references to its arrays."""
    return internal(function, _nrt=False)


def outlined(function: Callable[..., Any]) -> Any:
    """The same for a loop over a block, which LLVM would unroll again at each place of use."""
    return internal(function, _nrt=False, pipeline_class=_LinkOnlyOnce)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into the loops that call it, so that they vectorise."""
    return internal(function, forceinline=True, _nrt=False)


def reordered(function: Callable[..., Any]) -> Any:
    """Compile a sum, whose terms may be added in any order."""
    fastmath = {"contract", "reassoc", "nsz"}
    return internal(function, forceinline=True, _nrt=False, fastmath=fastmath)


def c_callback(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile a function for a foreign library to call through its address."""
    return _build(partial(numba.cfunc, signature), function)
