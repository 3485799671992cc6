"""Data frames are read from RData and RDS files.

Only the chosen frame is converted, so a workspace may also hold functions and fitted models.
"""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.clocks import DAY, as_dates, as_durations
from bayes_coxiv.files.options import Options, spell
from bayes_coxiv.files.raw import Coded, RawTable, logical_column, text_column
from bayes_coxiv.files.sizes import check_shape
from bayes_coxiv.files.text import merged_factor

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# R marks each string's own encoding with these bits.
_LATIN1_FLAG = 4
_UTF8_FLAG = 8


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read the only data frame, or the one that `sheet` names."""
    from bayes_coxiv.files.formats.r_parser import parse

    parsed = parse(content)
    encoding = options.encoding or parsed.extra.encoding or "utf-8"
    if not options.encoding and encoding.upper() in ("ANSI_X3.4-1968", "US-ASCII", "ASCII"):
        encoding = "utf-8"
    frames = _find_frames(parsed.object, content.startswith(b"RD"), encoding)
    frame = frames[options.choose_sheet(list(frames), list(frames), "data frame")]
    vectors = frame.value
    rows = max((len(vector.value) for vector in vectors), default=0)
    check_shape(rows, len(vectors))

    names = []
    columns: list[Any] = []
    zones = {}
    for heading, vector in zip(_attribute(frame, "names", encoding), vectors, strict=True):
        column = _column(vector, encoding)
        if column is None:
            notes.append(f"Column {heading!r} holds a list or a matrix, and was left out.")
            continue
        if "POSIXct" in _attribute(vector, "class", encoding):
            zone = _attribute(vector, "tzone", encoding)
            zones[len(columns)] = zone[0] if zone else ""
        names.append(heading or "")
        columns.append(column)
    table = RawTable(names, columns)
    _set_time_zones(table, zones, notes)
    return table


def _find_frames(top: Any, is_workspace: bool, encoding: str) -> dict[str, Any]:
    """Return the data frames by name, with those that lie directly in a plain list."""
    objects = _pairlist(top) if is_workspace else {"data": top}
    frames = {}
    for name, value in objects.items():
        if _is_frame(value):
            frames[name] = value
        elif value.info.type.name == "VEC" and not value.info.object:
            prefix = f"{name}$" if is_workspace else ""
            for key, item in zip(_attribute(value, "names", encoding), value.value, strict=False):
                if _is_frame(item):
                    frames[f"{prefix}{key}"] = item
    return frames


def _set_time_zones(table: RawTable, zones: dict[int, str], notes: list[str]) -> None:
    """Put each column of times in its own zone, unless none names a zone other than UTC."""
    any_local = bool(set(zones.values()) - {"", "UTC", "GMT"})
    for at, zone in zones.items():
        times = table.columns[at]
        is_known = zone != ""
        if any_local:
            try:
                in_utc = times.dt.tz_localize("UTC")
                table.columns[at] = in_utc.dt.tz_convert(ZoneInfo(zone or "UTC"))
            except (LookupError, ValueError, OSError):
                is_known = False
        if not is_known and (times > times.dt.normalize()).any():
            notes.append(
                f"Column {table.names[at]!r} names no known time zone, and was read in UTC, so its "
                'dates may be a day off those that R shows. In R, set its attribute "tzone".'
            )


def _pairlist(node: Any) -> dict[str, Any]:
    """Read an R pairlist, which holds a workspace's objects or an object's attributes."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        name = symbol.value.value.decode("utf-8", "replace")
        value, rest = node.value
        pairs[name] = value
        node = rest
    return pairs


def _attribute(node: Any, name: str, encoding: str) -> list[Any]:
    """Return the strings of one of an object's attributes, which are none if it is absent."""
    return _strings(_pairlist(node.attributes).get(name), encoding)


def _is_frame(node: Any) -> bool:
    return node.info.type.name == "VEC" and "data.frame" in _attribute(node, "class", "latin-1")


def _strings(node: Any, encoding: str) -> list[Any]:
    """Decode a character vector, with None for NA."""
    if node is None:
        return []
    try:
        return [_decode(item, encoding) for item in node.value]
    except (UnicodeError, LookupError):
        raise InputError(
            f"Its text is not {encoding}. Name the encoding, as in {spell('encoding', 'cp1252')}."
        ) from None


def _decode(item: Any, encoding: str) -> str | None:
    if item.value is None:
        return None
    if item.info.gp & _UTF8_FLAG:
        encoding = "utf-8"
    elif item.info.gp & _LATIN1_FLAG:
        encoding = "cp1252"
    return str(item.value.decode(encoding))


def _column(vector: Any, encoding: str) -> Any:
    """Convert a vector as a `RawTable` holds it, or return None for a list or a matrix."""
    kind = vector.info.type.name
    attributes = _pairlist(vector.attributes)
    classes = _strings(attributes.get("class"), encoding)
    # scale() returns a matrix of one column, which is as good as a vector.
    if "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1:
        return None
    if kind == "STR":
        return _text(vector, encoding)
    if kind not in ("LGL", "INT", "REAL"):
        return None
    if "integer64" in classes:
        whole = vector.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = _floats(vector)
    if "factor" in classes:
        levels = _strings(attributes["levels"], encoding)
        codes = np.nan_to_num(values).astype(int) - 1
        return merged_factor(codes, levels, ordered="ordered" in classes)
    if "Date" in classes:
        return as_dates(values * DAY)
    if "POSIXct" in classes:
        return as_dates(values)
    if "difftime" in classes:
        unit = _strings(attributes["units"], encoding)[0]
        return as_durations(values * _SECONDS[unit])
    if kind == "LGL":
        return logical_column(values != 0, np.isnan(values))
    return _numbers(values, kind == "INT", attributes, encoding)


def _floats(vector: Any) -> np.ndarray:
    values = np.ma.filled(vector.value.astype(float), np.nan)
    # R's NA is a NaN with a payload, on which NumPy's arithmetic would warn.
    values[np.isnan(values)] = np.nan
    return np.asarray(values)


def _text(vector: Any, encoding: str) -> Any:
    """Read a character vector, without the values that haven declares missing."""
    declared = set(_attribute(vector, "na_values", encoding))
    low, high = _attribute(vector, "na_range", encoding) or ("", "")

    def is_missing(cell: str | None) -> bool:
        return cell in declared or low <= (cell or "") <= high

    return text_column([None if is_missing(cell) else cell for cell in _strings(vector, encoding)])


def _numbers(
    values: np.ndarray, is_integer: bool, attributes: dict[str, Any], encoding: str
) -> pd.Series | Coded:
    """Apply haven's declared missing values and its value labels, where there are any."""
    if "na_values" in attributes:
        values[np.isin(values, attributes["na_values"].value)] = np.nan
    if "na_range" in attributes:
        low, high = attributes["na_range"].value
        values[(low <= values) & (values <= high)] = np.nan
    if is_integer and not np.isnan(values).any():
        values = values.astype(np.int64)
    numbers = pd.Series(values)
    labels = attributes.get("labels")
    if labels is None or labels.info.type.name not in ("INT", "REAL"):
        return numbers
    pairs = zip(_floats(labels), _attribute(labels, "names", encoding), strict=False)
    return Coded(numbers, {float(code): word for code, word in pairs if word})
