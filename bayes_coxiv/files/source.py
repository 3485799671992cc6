"""A file's bytes are unpacked within the limits, and its format is told from them."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns import limits
from bayes_coxiv.files.sizes import check_bytes

_CHUNK = 2**22
_ZIP = b"PK\x03\x04"
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    BadZipFile,
)
_PACKINGS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}


class Format(Enum):
    """These are the formats that can be read, with the words that messages use for them."""

    TEXT = "delimited text"
    WORKBOOK = "a workbook"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SPSS_PORTABLE = "an SPSS portable file"
    SAS = "a SAS file"
    SAS_TRANSPORT = "a SAS transport file"
    PARQUET = "a Parquet file"
    R = "an R data file"


_SIGNATURES = {
    re.escape(_ZIP) + rb"|\xd0\xcf\x11\xe0": Format.WORKBOOK,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": Format.STATA,
    rb"\$FL[23]": Format.SPSS,
    rb".{0,300}SPSS PORT FILE": Format.SPSS_PORTABLE,
    rb"\x00{12}\xc2\xea\x81\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.SAS_TRANSPORT,
    rb"PAR1[\x00-\x1f]": Format.PARQUET,
    rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n": Format.R,
}


def read_bytes(path: Path) -> bytes:
    """Return the file's content, with one layer of gzip, bzip2, xz, zstd or zip taken off."""
    try:
        path = path.expanduser()
        if path.is_dir():
            raise InputError("It is a folder. Name a file in it.")
        check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read() if path.is_file() else _read_pipe(stream)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("There is no such file. Check the name and the folder.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"It cannot be opened ({error}).") from None
    try:
        return _unpack(content)
    except InputError:
        raise
    except _UNPACKING_ERRORS as error:
        raise InputError(
            f"It cannot be unpacked ({error}). It may be damaged or cut short: copy it again."
        ) from None


def plain_format(path: Path) -> Format | None:
    """Tell an ordinary file's format from its first bytes. A packed file or a pipe gives None."""
    with suppress(OSError, ValueError, RuntimeError):
        if path.is_file() and path.stat().st_size <= limits.MAX_UNPACKED_BYTES:
            with path.open("rb") as stream:
                start = stream.read(512)
            if not any(re.match(signature, start) for signature in (*_PACKINGS, re.escape(_ZIP))):
                return detect_format(start, path)
    return None


def detect_format(content: bytes, path: Path) -> Format:
    """Tell the format from the first bytes, since exports are often misnamed."""
    if not content:
        raise InputError("It is empty.")
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, content[:512], re.DOTALL):
            return kind
    # A portable file's signature is in a character set of its own choosing.
    return Format.SPSS_PORTABLE if path.suffix.lower() == ".por" else Format.TEXT


def _read_pipe(stream: io.BufferedReader) -> bytes:
    kept = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_bytes(kept.tell() + len(chunk))
        kept.write(chunk)
    return kept.getvalue()


def _unpack(content: bytes) -> bytes:
    """Take off the packing that the first bytes show, if any."""
    for signature, opener in _PACKINGS.items():
        if re.match(signature, content):
            # These formats state no size that can be trusted, so measure first and keep nothing.
            size = 0
            with opener(io.BytesIO(content)) as stream:
                while chunk := stream.read(_CHUNK):
                    size += len(chunk)
                    check_bytes(size, len(content))
            with opener(io.BytesIO(content)) as stream:
                unpacked: bytes = stream.read(size)
            return _unzip(unpacked, len(content))
    return _unzip(content)


def _unzip(content: bytes, packed: int | None = None) -> bytes:
    """Return a workbook as it is, or the only file of a zip archive, after checking its size.

    `packed` is the size of the outer file, if one layer of packing has been taken off already.
    """
    if not content.startswith(_ZIP):
        return content
    with ZipFile(io.BytesIO(content)) as archive:
        # zipfile never returns more than the size that a member declares.
        size = sum(member.file_size for member in archive.infolist())
        check_bytes(size, packed or len(content))
        names = archive.namelist()
        is_excel = "[Content_Types].xml" in names
        is_open_document = "mimetype" in names and "content.xml" in names
        if is_excel or is_open_document:
            return content
        files = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
        if len(files) != 1 or packed:
            raise InputError(
                "It is an archive of several files, or a kind of workbook that is not read "
                "(.numbers). Unpack the table, or save it as .xlsx or CSV."
            )
        with archive.open(files[0]) as member:
            inner = member.read(archive.getinfo(files[0]).file_size)
    return _unzip(inner, len(content))
