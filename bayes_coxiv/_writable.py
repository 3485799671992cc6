"""Find out whether a folder can be written in."""

import secrets
from pathlib import Path


def probe_folder(folder: Path) -> None:
    """Write a file in the folder and remove it, or raise the `OSError` that says why not.

    This tries once. On Windows `os.access` overlooks access lists, and so `tempfile` takes a denied
    folder for a clash of names, and tries two thousand million others.
    """
    path = folder / f".probe-{secrets.token_hex(8)}"
    path.touch(exist_ok=False)
    try:
        path.write_bytes(b"\0")  # a full disk still has room for an empty file
    finally:
        path.unlink()
