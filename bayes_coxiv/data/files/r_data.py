"""Data frames in RData and RDS files.

Only the chosen frame is converted, so a workspace may also hold functions and fitted models.
"""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.clocks import DAY, as_dates, as_durations
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import Coded, RawTable, logical_column, text_column
from bayes_coxiv.data.files.sizes import check_shape
from bayes_coxiv.data.files.text import merged_factor

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_LATIN1_FLAG, _UTF8_FLAG = 4, 8


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read the only data frame, or the one that `sheet` names."""
    from bayes_coxiv.data.files.r_parser import parse

    parsed = parse(content)
    encoding = options.encoding or parsed.extra.encoding or "utf-8"
    if not options.encoding and encoding.upper() in ("ANSI_X3.4-1968", "US-ASCII", "ASCII"):
        encoding = "utf-8"
    top = parsed.object
    objects = _pairs(top) if content.startswith(b"RD") else {"data": top}
    frames = {}
    for name, value in objects.items():
        if _is_frame(value):
            frames[name] = value
        elif value.info.type.name == "VEC" and not value.info.object:
            for key, item in zip(_attribute(value, "names", encoding), value.value, strict=False):
                if _is_frame(item):
                    frames[str(key) if value is top else f"{name}${key}"] = item
    frame = frames[options.choose_sheet(list(frames), list(frames), "data frame")]

    check_shape(max((len(column.value) for column in frame.value), default=0), len(frame.value))
    names, columns, zones = [], list[Any](), {}
    headings = _attribute(frame, "names", encoding)
    for heading, vector in zip(headings, frame.value, strict=True):
        column = _column(vector, encoding)
        if column is None:
            notes.append(f"Column {heading!r} holds a list or a matrix, and was left out.")
            continue
        if "POSIXct" in _attribute(vector, "class", encoding):
            zones[len(columns)] = "".join(_attribute(vector, "tzone", encoding)[:1])
        names.append(heading or "")
        columns.append(column)
    for at, zone in zones.items():
        times = columns[at]
        try:
            if set(zones.values()) - {"", "UTC", "GMT"}:
                columns[at] = times.dt.tz_localize("UTC").dt.tz_convert(ZoneInfo(zone or "UTC"))
        except (LookupError, ValueError, OSError):
            zone = ""
        if not zone and (times > times.dt.normalize()).any():
            notes.append(
                f"Column {names[at]!r} names no known time zone, and was read in UTC, so its dates "
                'may be a day off those that R shows. In R, set its attribute "tzone".'
            )
    return RawTable(names, columns)


def _pairs(node: Any) -> dict[str, Any]:
    """An R pairlist, which holds a workspace's objects or an object's attributes."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        pairs[symbol.value.value.decode("utf-8", "replace")], node = node.value
    return pairs


def _attribute(node: Any, name: str, encoding: str) -> list[Any]:
    return _strings(_pairs(node.attributes).get(name), encoding)


def _is_frame(node: Any) -> bool:
    return node.info.type.name == "VEC" and "data.frame" in _attribute(node, "class", "latin-1")


def _strings(node: Any, encoding: str) -> list[Any]:
    def decode(item: Any) -> str | None:
        flags = item.info.gp
        own = "utf-8" if flags & _UTF8_FLAG else "cp1252" if flags & _LATIN1_FLAG else encoding
        return None if item.value is None else item.value.decode(own)

    try:
        return [] if node is None else [decode(item) for item in node.value]
    except (UnicodeError, LookupError):
        raise InputError(
            f"Its text is not {encoding}. Name the encoding, as in {spell('encoding', 'cp1252')}."
        ) from None


def _column(vector: Any, encoding: str) -> Any:
    kind, attributes = vector.info.type.name, _pairs(vector.attributes)
    classes = _strings(attributes.get("class"), encoding)
    # scale() returns a matrix of one column, which is as good as a vector.
    if "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1:
        return None
    if kind == "STR":
        gaps = set(_strings(attributes.get("na_values"), encoding))
        low, high = _strings(attributes.get("na_range"), encoding) or ("", "")
        cells = _strings(vector, encoding)
        return text_column([None if c in gaps or low <= (c or "") <= high else c for c in cells])
    if kind not in ("LGL", "INT", "REAL"):
        return None
    if "integer64" in classes:
        whole = vector.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = np.ma.filled(vector.value.astype(float), np.nan)
    # R's NA is a NaN with a payload, on which NumPy's arithmetic would warn.
    values[np.isnan(values)] = np.nan
    if "factor" in classes:
        levels = _strings(attributes["levels"], encoding)
        return merged_factor(np.nan_to_num(values).astype(int) - 1, levels, "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        return as_dates(values * (DAY if "Date" in classes else 1))
    if "difftime" in classes:
        unit = _strings(attributes["units"], encoding)[0]
        return as_durations(values * _SECONDS[unit])
    if kind == "LGL":
        return logical_column(values != 0, np.isnan(values))

    if "na_values" in attributes:
        values[np.isin(values, attributes["na_values"].value)] = np.nan
    if "na_range" in attributes:
        low, high = attributes["na_range"].value
        values[(low <= values) & (values <= high)] = np.nan
    whole_numbers = kind == "INT" and not np.isnan(values).any()
    numbers = pd.Series(values.astype(np.int64) if whole_numbers else values)
    labels = attributes.get("labels")
    if labels is not None and labels.info.type.name in ("INT", "REAL"):
        words = _attribute(labels, "names", encoding)
        pairs = zip(np.ma.filled(labels.value.astype(float), np.nan), words, strict=False)
        return Coded(numbers, {float(code): word for code, word in pairs if word})
    return numbers
