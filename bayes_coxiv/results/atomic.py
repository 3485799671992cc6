"""Write a file so that a kill or a full disk leaves the earlier one whole."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import InputError

_ACCESS_LIST = "system.posix_acl_access"


def as_path(path: Any) -> Path:
    """A user's file name, with ~ and links followed."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the name of a file, not {str(path)[:60]!r}.")
    return Path(path).expanduser().resolve()


def keep_permissions(earlier: Path, fresh: Path) -> None:
    """Give a file the protection of the one that it replaces, as far as the disk allows.

    The group's bits mean something only with the same group and access list, so without those
    they are cleared.
    """
    with suppress(OSError):
        before = earlier.stat()
        mode = stat.S_IMODE(before.st_mode)
        try:
            if fresh.stat().st_gid != before.st_gid:
                os.chown(fresh, -1, before.st_gid)
            if _has_access_list(earlier):
                os.setxattr(fresh, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
            elif _has_access_list(fresh):  # inherited from the folder
                os.removexattr(fresh, _ACCESS_LIST)
        except OSError:
            mode &= ~stat.S_IRWXG
        fresh.chmod(mode)


def _has_access_list(path: Path) -> bool:
    with suppress(OSError):
        return hasattr(os, "listxattr") and _ACCESS_LIST in os.listxattr(path)
    return False


def write_atomically(path: Any, content: bytes | memoryview, *, overwrite: bool = True) -> None:
    """Write beside the target, flush to the disk, and only then take its name."""
    target = as_path(path)
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    # A name has at most 255 bytes, and a character takes up to four.
    partial = target.with_name(f".{target.name[:30]}.{secrets.token_hex(4)}.partial")
    # Patient data stay private until they have the earlier file's protection.
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            keep_permissions(target, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        reason = f"{error.strerror}; any earlier file of that name is unchanged"
        if isinstance(error, PermissionError) and target.exists():
            reason += ". If it is open in another program, close it"
        raise OSError(error.errno, reason, str(target)) from None
    finally:
        partial.unlink(missing_ok=True)
