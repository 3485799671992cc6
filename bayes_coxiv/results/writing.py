"""Save a fit as netCDF. docs/saving.md describes the format.

A posterior's groups lie at the root, where ArviZ looks for them. The group `bayes_coxiv` holds a
JSON record of the fit, and the arrays to which that record refers.
"""

import dataclasses
import hashlib
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import warn
from bayes_coxiv.results.atomic import write_atomically

FORMAT_VERSION = 1
"""The record names the fields of the result classes. To change one is to change the format."""
GROUP = "bayes_coxiv"
VERSION_KEY = "bayes_coxiv_format_version"
ATTRS_KEY = "idata_attrs"


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    """A digest of the record and its arrays, which shows damage that HDF5 would not notice."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<"))
        digest.update(name.encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Plain JSON. Every JSON object has one of five forms, so users' text is never a key."""
    if isinstance(value, np.ndarray):
        key = name if name not in arrays else f"{name}_{len(arrays)}"
        arrays[key] = value.reshape(-1)
        return {"array": key, "shape": list(value.shape)}
    if isinstance(value, pd.DataFrame):
        return {"frame": _encode({c: value[c].to_numpy() for c in value}, name, arrays)}
    if dataclasses.is_dataclass(value):
        names = [item.name for item in dataclasses.fields(value) if item.name != "idata"]
        fields = {n.lstrip("_"): _encode(getattr(value, n), n.lstrip("_"), arrays) for n in names}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), name, arrays) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), name, arrays)}
    if isinstance(value, list):
        return [_encode(item, name, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _attrs_as_json(attrs: Mapping[Any, Any]) -> str:
    """netCDF's own attributes hold no None, booleans or dicts."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if value is None or isinstance(value, str | int | float):
            return value
        warn(f"In idata.attrs, the {type(value).__name__} {str(value)[:40]!r} was saved as text.")
        return str(value)

    return json.dumps(plain(attrs))


def write_fit(fit: Any, path: Any, *, overwrite: bool) -> None:
    """See `Fit.save`."""
    import xarray

    arrays: dict[str, np.ndarray] = {}
    record = json.dumps(_encode(fit, "fit", arrays)).encode()
    arrays = {name: array for name, array in arrays.items() if array.size}
    arrays["record"] = np.frombuffer(record, dtype=np.uint8)
    groups = {GROUP: xarray.Dataset({n: (f"{n}_index", a) for n, a in arrays.items()})}
    groups[GROUP].attrs["sha256"] = checksum(arrays)
    if hasattr(fit, "idata"):
        nodes = fit.idata.descendants
        groups |= {node.path[1:]: node.to_dataset().drop_encoding() for node in nodes}
        if fit.idata.attrs:
            groups[GROUP].attrs[ATTRS_KEY] = _attrs_as_json(fit.idata.attrs)
    guarded = {
        f"/{group}": {
            n: {"fletcher32": True}
            for n, v in data.items()
            if v.dtype.kind in "fiu" and v.ndim and v.size
        }
        for group, data in groups.items()
    }
    root = xarray.Dataset(attrs={VERSION_KEY: FORMAT_VERSION, "formula": ascii(fit.formula)[1:-1]})
    # HDF5 recovers badly from a failed write, so the file is made in memory.
    buffer = io.BytesIO()
    tree = xarray.DataTree.from_dict({"/": root, **groups})
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=guarded)
    write_atomically(path, buffer.getbuffer(), overwrite=overwrite)
