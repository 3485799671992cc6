"""A folder that holds the results of one run, and may hold other people's files too."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._estimators import ESTIMATORS
from bayes_coxiv._writable import probe_folder
from bayes_coxiv.results.atomic import as_path, keep_permissions, write_atomically

MANIFEST, REPORT = "manifest.json", "report.html"
_SENSITIVITY = (
    "rho-profile",
    *(f"rho-profile-{cause}" for cause in range(2, 6)),
    *(f"{name}-sensitivity" for name in ("rho", "sigma", "copula")),
)
_TABLES = (
    "description",
    "estimates",
    "trial-hazard-ratios",
    "intention-to-treat",
    "effects",
    "anchored-effects",
    "instrument-effects",
    "by-instrument",
    "by-instrument-methods",
    "checks",
    *_SENSITIVITY,
    *("switchers", "survival", "restricted-means", "counterfactual-times"),
)
_PLOTS = (
    *("kaplan-meier", "by-instrument", "forest", "anchored", "survival"),
    *(*_SENSITIVITY, "trace", "em"),
    *("test", "switchers", "untreated"),
)
CROSSOVER_FITS = ("crossover.nc", "crossover-posterior.nc")
NAMES = (
    *(f"{method}.nc" for method in ESTIMATORS),
    *CROSSOVER_FITS,
    *(f"{table}.{kind}" for table in _TABLES for kind in ("csv", "json")),
    *(f"{plot}.png" for plot in _PLOTS),
    MANIFEST,
    REPORT,
)
"""Every file that a run may write, in the order in which they arrive."""


def check_writable(folder: Path) -> None:
    """Prove that files can be made there, and leave nothing behind."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write in {folder}: {existing} is a file. Name a folder.")
    try:
        probe_folder(existing)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Name another folder."
        ) from None


def check_folder(given: str | None, overwrite: bool, source: str | None = None) -> Path | None:
    """The folder of `--output`, if results can go there without harm."""
    if given is None:
        if overwrite:
            raise InputError("--overwrite needs --output DIR.")
        return None
    if not given:
        raise InputError("--output needs the name of a folder.")
    folder = as_path(given)
    check_writable(folder)
    present = [name for name in NAMES if os.path.lexists(folder / name)]
    for name in present:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder, and a result needs that name.")
        if source is not None and as_path(source) == as_path(folder / name):
            raise InputError(f"A result would replace the data in {source}. Use another --output.")
    if present and not overwrite:
        held = ", ".join(present[::-1][:4])
        if len(present) > 4:
            held += " and more"
        raise InputError(
            f"{given} holds {held} already. Name another folder, or add --overwrite to replace "
            "them."
        )
    _check_closed(folder)
    return folder


def _check_closed(folder: Path) -> None:
    """Refuse to replace a file that another program has locked."""
    for name in _earlier_files(folder):
        if os.access(folder / name, os.W_OK):  # one that is only read-only can still be replaced
            try:
                (folder / name).open("r+b").close()
            except PermissionError as error:
                raise _locked(folder / name, error) from None


def _locked(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot replace {path}: {error.strerror}. If it is open in another program, such as "
        "Excel, close it and run again, or name another --output. The earlier run is unchanged."
    )


@contextmanager
def replacing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write a run's files. They reach the folder only once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not a TemporaryDirectory: on Windows, files would keep its owner-only access when moved out.
    staging = folder / f".partial-{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        if os.name == "posix" and any((folder / name).exists() for name in NAMES):
            # Patient data stay private until they have the earlier files' protection.
            with suppress(OSError):  # some disks have no permissions
                staging.chmod(staging.stat().st_mode & ~0o077)
        yield staging
        digests = {file.name: _digest(file) for file in sorted(staging.iterdir())}
        write_atomically(staging / MANIFEST, json.dumps({"sha256": digests}, indent=1).encode())
        check_folder(str(folder), overwrite)  # another run may have finished meanwhile
        _move_in(staging, folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _move_in(staging: Path, folder: Path) -> None:
    """Put the staged run in the earlier one's place. If any file will not move, none does."""
    fresh = [name for name in NAMES if (staging / name).exists()]
    replaced = [name for name in fresh if os.path.lexists(folder / name)]
    for name in replaced:  # patient data keep whatever protection they had
        keep_permissions(folder / name, staging / name)
    outgoing = {*_earlier_files(folder), *replaced}
    # The earlier run is set aside first, so that a kill here cannot leave two runs mixed.
    aside = folder / f"earlier-run-{secrets.token_hex(4)}"
    moves = [(folder / name, aside / name) for name in NAMES[::-1] if name in outgoing]
    moves += [(staging / name, folder / name) for name in fresh]
    aside.mkdir(0o700)
    try:
        _move_all(moves)
    except BaseException:
        if any(aside.iterdir()):
            warn(f"Some files of the earlier run could not be put back, and are in {aside}.")
        else:
            aside.rmdir()
        raise
    shutil.rmtree(aside, ignore_errors=True)
    if aside.exists():
        warn(f"Some files of the earlier run could not be removed, and are in {aside}.")
    if left := [name for name in NAMES if name not in fresh and (folder / name).exists()]:
        warn(f"Not from this run, and left as found in {folder}: {', '.join(left)}.")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Move each (source, target), and after a failure or Ctrl-C move them all back."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException as error:
        for origin, place in reversed(begun):
            if not os.path.lexists(origin):
                os.replace(place, origin)
        if isinstance(error, PermissionError):
            raise _locked(source, error) from None
        raise


def _earlier_files(folder: Path) -> list[str]:
    """Those that the manifest lists, and that nobody has changed since."""
    try:
        digests = dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        return []
    listed = [name for name in NAMES[::-1] if name in digests and (folder / name).is_file()]
    unchanged = []
    for name in listed:
        try:
            if _digest(folder / name) == digests[name]:
                unchanged.append(name)
        except PermissionError as error:
            raise _locked(folder / name, error) from None
    return unchanged


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
