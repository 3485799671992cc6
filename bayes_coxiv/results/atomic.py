"""Write a file so that a kill or a full disk leaves the earlier one whole."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import InputError


def as_path(path: Any) -> Path:
    """A user's file name, with ~ and links followed."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the name of a file, not {str(path)[:60]!r}.")
    return Path(path).expanduser().resolve()


def write_atomically(path: Any, content: bytes | memoryview, *, overwrite: bool = True) -> None:
    """Write beside the target, flush to the disk, and only then take its name."""
    target = as_path(path)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():  # patient data keep whatever protection the earlier file had
                shutil.copymode(target, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        reason = f"{error.strerror}; any earlier file of that name is unchanged"
        raise OSError(error.errno, reason, str(target)) from None
    finally:
        partial.unlink(missing_ok=True)
