"""The netCDF file that holds a saved fit. Nothing in it is run: a formula or a prior stays text.

A posterior's groups lie at the root, where ArviZ looks for them. The group `bayes_coxiv` holds a
JSON record of the fit, and the arrays to which that record refers.
"""

import hashlib
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv.columns.limits import MAX_UNPACKED_BYTES

_GROUP = "bayes_coxiv"
_VERSION_KEY = "bayes_coxiv_format_version"
_ATTRS_KEY = "idata_attrs"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Record(dict[str, Any]):
    """Values under the format's own names, as against a dict whose keys are the user's."""


def _checksum(arrays: Mapping[str, np.ndarray]) -> str:
    """A digest of the record and its arrays, which shows damage that HDF5 would not notice."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<"))
        digest.update(name.encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """The value as plain JSON, with its arrays moved into `arrays`.

    Every JSON object has one of four forms, so a user's text is never a key.
    """
    if isinstance(value, np.ndarray):
        key = name if name not in arrays else f"{name}_{len(arrays)}"
        arrays[key] = value.reshape(-1)
        return {"array": key, "shape": list(value.shape)}
    if isinstance(value, Record):
        return {"fields": {key: _encode(item, key, arrays) for key, item in value.items()}}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), name, arrays) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), name, arrays)}
    if isinstance(value, list):
        return [_encode(item, name, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The value that `_encode` turned into this JSON and these arrays."""
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        shape = value["shape"]
        if not all(shape):  # Empty arrays are not stored.
            return np.empty(0).reshape(shape)
        return arrays[value["array"]].reshape(shape)
    if "fields" in value:
        return Record({key: _decode(item, arrays) for key, item in value["fields"].items()})
    ((form, items),) = value.items()
    return {"tuple": tuple, "dict": dict, "frame": dict}[form](_decode(items, arrays))


def _attrs_as_json(attrs: Mapping[Any, Any]) -> str:
    """Attributes as JSON text, since netCDF's own attributes hold no None, booleans or dicts."""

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


def pack(record: Record, idata: Any, version: int, formula: str) -> memoryview:
    """The file's bytes. HDF5 recovers badly from a failed write, so they are made in memory."""
    import xarray

    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_encode(record, "fit", arrays)).encode()
    arrays = {name: array for name, array in arrays.items() if array.size}
    arrays["record"] = np.frombuffer(text, dtype=np.uint8)
    groups = {_GROUP: xarray.Dataset({n: (f"{n}_index", a) for n, a in arrays.items()})}
    groups[_GROUP].attrs["sha256"] = _checksum(arrays)
    if idata is not None:
        groups |= {node.path[1:]: node.to_dataset().drop_encoding() for node in idata.descendants}
        if idata.attrs:
            groups[_GROUP].attrs[_ATTRS_KEY] = _attrs_as_json(idata.attrs)
    checksummed = {
        f"/{group}": {
            n: {"fletcher32": True}
            for n, v in data.items()
            if v.dtype.kind in "fiu" and v.ndim and v.size
        }
        for group, data in groups.items()
    }
    root = xarray.Dataset(attrs={_VERSION_KEY: version, "formula": ascii(formula)[1:-1]})
    buffer = io.BytesIO()
    tree = xarray.DataTree.from_dict({"/": root, **groups})
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=checksummed)
    return buffer.getbuffer()


def unpack(file: Path, newest: int, shown: Any) -> tuple[Record, Any, int]:
    """The record, the `idata` and the format version of a file that the user calls `shown`."""
    import xarray

    # Given a name, HDF5 would want a lock, which another process or the disk may refuse.
    with file.open("rb") as stream:
        version = _inspect(stream, file.stat().st_size, newest, shown)
        stream.seek(0)
        with xarray.open_datatree(stream, engine="h5netcdf", decode_times=False) as tree:
            groups = {node.path[1:]: node.to_dataset().load() for node in tree.descendants}
    own = groups.pop(_GROUP)
    arrays = {name: variable.values for name, variable in own.items()}
    if _checksum(arrays) != own.attrs["sha256"]:
        raise ValueError("its checksum does not match")
    idata = xarray.DataTree.from_dict({n: g.drop_encoding() for n, g in groups.items()})
    idata.attrs = json.loads(own.attrs.get(_ATTRS_KEY, "{}"))
    return _decode(json.loads(arrays["record"].tobytes()), arrays), idata, version


def _inspect(stream: BinaryIO, file_size: int, newest: int, shown: Any) -> int:
    """Look at the file's structure before any data are read, and return its version."""
    import h5py

    foreign = InputError(
        f"{shown} is not a fit saved by bayes-coxiv. Only fit.save() writes those."
    )
    if stream.read(8) != _HDF5_SIGNATURE:
        raise foreign
    with h5py.File(stream) as container:
        if _VERSION_KEY not in container.attrs:
            raise foreign
        version = int(np.ravel(container.attrs[_VERSION_KEY])[0])
        if version > newest:
            raise InputError(
                f"{shown} has format version {version}, from a newer release of bayes-coxiv; this "
                f"one reads up to version {newest}. Upgrade bayes-coxiv."
            )
        size = 0
        groups = [container]
        for group in groups:
            for name in group:
                link = group.get(name, getlink=True)
                if not isinstance(link, h5py.HardLink) or len(groups) > 1000:
                    raise foreign
                item = group[name]
                if isinstance(item, h5py.Group):
                    groups.append(item)
                elif isinstance(item, h5py.Dataset):
                    if item.external or item.is_virtual:  # these would read other files
                        raise foreign
                    size += math.prod(item.shape) * item.dtype.itemsize
    # A saved fit is not compressed, so a large one is only as large as its file.
    if size > max(2 * file_size, MAX_UNPACKED_BYTES // 16):
        raise InputError(f"{shown} unpacks to {size:,} bytes, far over its size: it is damaged.")
    return version
