"""A folder that holds the results of one run, and may hold other people's files too."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._estimators import ESTIMATORS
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
    "effects",
    "anchored-effects",
    "instrument-effects",
    "checks",
    *_SENSITIVITY,
)
_PLOTS = ("kaplan-meier", "forest", "anchored", "survival", *_SENSITIVITY, "trace", "em")
NAMES = (
    *(f"{method}.nc" for method in ESTIMATORS),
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
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None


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
        raise InputError(
            f"{given} holds {', '.join(present[::-1][:4])}{' and more' * (len(present) > 4)} "
            "already. Name another folder, or add --overwrite to replace them."
        )
    return folder


@contextmanager
def replacing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write a run's files. They reach the folder only once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staging = Path(name)
        yield staging
        digests = {file.name: _digest(file) for file in sorted(staging.iterdir())}
        write_atomically(staging / MANIFEST, json.dumps({"sha256": digests}, indent=1).encode())
        check_folder(str(folder), overwrite)  # another run may have finished meanwhile
        _move_in(staging, folder)


def _move_in(staging: Path, folder: Path) -> None:
    earlier = _earlier_files(folder)
    fresh = [name for name in NAMES if (staging / name).exists()]
    for name in fresh:
        if (folder / name).exists():  # patient data keep whatever protection they had
            keep_permissions(folder / name, staging / name)
    # The earlier run goes first, so that a kill here cannot leave two runs mixed.
    for name in earlier:
        (folder / name).unlink()
    for name in fresh:
        os.replace(staging / name, folder / name)
    if left := [name for name in NAMES if name not in fresh and (folder / name).exists()]:
        warn(f"Not from this run, and left as found in {folder}: {', '.join(left)}.")


def _earlier_files(folder: Path) -> list[str]:
    """Those that the manifest lists, and that nobody has changed since."""
    try:
        digests = dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        return []
    listed = [name for name in NAMES[::-1] if name in digests and (folder / name).is_file()]
    return [name for name in listed if _digest(folder / name) == digests[name]]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
