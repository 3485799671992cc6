"""A study's folder: its settings, and one line of JSON for each finished fit."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from bayes_coxiv._errors import InputError
from bayes_coxiv._writable import probe_folder
from bayes_coxiv.columns.options import resolve_seed

Record = dict[str, Any]
SETTINGS = "settings.json"
RECORDS = "replications.jsonl"
_SEED = "random_seed"


class Journal(NamedTuple):
    """The study's seed, the fits that were finished before, and a way to save more."""

    seed: int
    records: list[Record]
    save: Callable[[list[Record]], None]
    is_kept: bool = True
    """False if there is no folder, so that saving does nothing."""


@contextmanager
def open_journal(
    path: Any, settings: dict[str, str], random_seed: Any, keys: Sequence[str]
) -> Iterator[Journal]:
    """Start or resume the study in a folder. With no folder nothing is saved.

    Every record has the `keys`, which say what was fitted.
    """
    seed = resolve_seed(random_seed)
    if path is None:
        yield Journal(seed, [], lambda records: None, is_kept=False)
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a folder; got {path!r}.")
    folder = Path(path).expanduser()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            probe_folder(folder)  # on Windows a denied lock looks like one that is held
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
        except Timeout:
            raise InputError(f"Another study is running in {folder}. Wait, or stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot keep a study in {folder}: {error.strerror}.") from None
        saved = _read_settings(folder)
        if random_seed is None:
            seed = saved.get(_SEED, seed)
        _write_settings(folder, saved, {_SEED: seed, **settings})
        records = _read_records(folder / RECORDS, keys)
        file = stack.enter_context(open(folder / RECORDS, "ab"))

        def save(records: list[Record]) -> None:
            file.write("".join(json.dumps(record) + "\n" for record in records).encode())
            file.flush()

        yield Journal(seed, records, save)


def _read_settings(folder: Path) -> dict[str, Any]:
    """The settings that were saved in a folder. A new study has none."""
    if not (folder / SETTINGS).exists() and not (folder / RECORDS).exists():
        return {}
    try:
        saved = json.loads((folder / SETTINGS).read_bytes())
    except (OSError, ValueError):
        saved = None
    if not isinstance(saved, dict) or not isinstance(saved.get(_SEED), int):
        raise InputError(
            f"The {SETTINGS} in {folder} is missing, damaged or not a study's. Use another folder."
        )
    return saved


def _write_settings(folder: Path, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Add the new settings to those that were saved, and refuse any that has changed."""
    changed = [name for name in wanted if name in saved and saved[name] != wanted[name]]
    if changed:
        raise InputError(
            f"{folder} holds a study with different settings: {changed[0]} has changed. Their "
            "results must not be mixed, so restore that setting or use another folder."
        )
    draft = folder / f"{SETTINGS}.partial"
    with open(draft, "w", encoding="utf-8") as file:
        json.dump(saved | wanted, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / SETTINGS)


def _read_records(file: Path, keys: Sequence[str]) -> list[Record]:
    """The finished fits. A last line that was only partly written is cut from the file."""
    if not file.exists():
        return []
    *lines, unfinished_line = file.read_bytes().split(b"\n")
    records = []
    for number, line in enumerate(lines, start=1):
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict) or not record.keys() >= set(keys):
            raise InputError(
                f"Line {number} of {file} is damaged. Delete that line, and its fit is made again."
            )
        records.append(record)
    if unfinished_line:  # the study was killed while it wrote this line
        os.truncate(file, file.stat().st_size - len(unfinished_line))
    return records
