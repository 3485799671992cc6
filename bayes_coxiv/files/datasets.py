"""Public studies, fetched on first use because their licences do not allow bundling them."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_coxiv._errors import InputError
from bayes_coxiv.files import read_table

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load"]

_FOLDER_VARIABLE = "BAYES_COXIV_DATA"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class _PublicStudy:
    file: str
    url: str
    sha256: str


_STUDIES = {
    "jtpa": _PublicStudy(
        "clean_dataset_JTPA.csv",
        "https://raw.githubusercontent.com/GillesCrommen/DCC/"
        "86db86a542214318dfde95e41c6d86fc2c4eddc8/clean_dataset_JTPA.csv",
        "b013a9b8f957d93857fa7ad13b766f1f513f066fadf68800588fd9dbc8f86b29",
    ),
    "vitd": _PublicStudy(
        "VitD.RData",
        "https://raw.githubusercontent.com/cran/ivtools/"
        "a15604198cc5b8cc9ae00c82e6640d1481e595bf/data/VitD.RData",
        "74e82eb478385707713e30421f703416d13d3f90d01d06c3923c9d46473b6372",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load a public study, from the folder `BAYES_COXIV_DATA`, the cache or its pinned address.

    Args:
        name: ``"jtpa"`` is the National JTPA Study as prepared by Crommen, Beyhum and Van
            Keilegom: time `days`, event `delta`, treatment `jtpa`, and instrument `treatment`
            (the random assignment, despite its name). ``"vitd"`` is the vitamin D cohort of the
            R package ivtools, by Sjölander, Dahlqwist and Martinussen: time `time`, event
            `death`, treatment `vitd`, and instrument `filaggrin`.

    Raises:
        InputError: The name is unknown, the download failed, or the file's SHA-256 is wrong.

    Examples:
        >>> import bayes_coxiv as civ
        >>> len(civ.datasets.load("vitd"))
        2571
    """
    study = _STUDIES.get(str(name).strip().lower())
    if study is None:
        raise InputError(
            f"There is no study named {name!r}. Choose {' or '.join(map(repr, _STUDIES))}."
        )
    return read_table(_find(study) or _fetch(study))


def _find(study: _PublicStudy) -> Path | None:
    folder = os.environ.get(_FOLDER_VARIABLE)
    if not folder:
        return None
    path = Path(folder).expanduser() / study.file
    try:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}).") from None
    if digest != study.sha256:
        raise InputError(
            f"{path} is not the published file: its SHA-256 is {digest}, not {study.sha256}. "
            f"Replace it with {study.url}, or read your own version with read_table."
        )
    return path


def _fetch(study: _PublicStudy) -> Path:
    import pooch

    try:
        return Path(
            pooch.retrieve(
                study.url,
                known_hash=f"sha256:{study.sha256}",
                fname=study.file,
                path=pooch.os_cache("bayes-coxiv"),
                downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
            )
        )
    except (OSError, ValueError) as error:
        # Errors of the network are OSErrors; pooch reports a wrong checksum as a ValueError.
        cause = str(error) if isinstance(error, OSError) else "what arrived had the wrong SHA-256"
        raise InputError(
            f"{study.file} could not be downloaded ({cause[:200]}). Fetch {study.url} another "
            f"way, and set the environment variable {_FOLDER_VARIABLE} to the folder that holds it."
        ) from error
