"""Open a saved fit. Nothing in the file is run: its formula and priors stay text."""

import dataclasses
import errno
import json
import math
import os
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.design import Design, Layout, People, Scaling
from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.data.limits import MAX_UNPACKED_BYTES
from bayes_coxiv.results.atomic import as_path
from bayes_coxiv.results.point import PointFit
from bayes_coxiv.results.posterior import Posterior
from bayes_coxiv.results.specification import Specification
from bayes_coxiv.results.writing import ATTRS_KEY, FORMAT_VERSION, GROUP, VERSION_KEY, checksum

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Design, Grid, Layout, People, PointFit, Posterior, Scaling, Specification)
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def load(path: str | os.PathLike[str]) -> PointFit | Posterior:
    """Read a fit that `fit.save` wrote, in this release or an earlier one.

    Raises:
        InputError: If the file is missing, damaged, not a saved fit, or from a newer release.
    """
    import xarray

    file = as_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        # Given a name, HDF5 would want a lock, which another process or the disk may refuse.
        with file.open("rb") as stream:
            _check_container(stream, file.stat().st_size, path)
            stream.seek(0)
            with xarray.open_datatree(stream, engine="h5netcdf", decode_times=False) as tree:
                groups = {node.path[1:]: node.to_dataset().load() for node in tree.descendants}
        own = groups.pop(GROUP)
        arrays = {name: variable.values for name, variable in own.items()}
        if checksum(arrays) != own.attrs["sha256"]:
            raise ValueError("its checksum does not match")
        idata = xarray.DataTree.from_dict({n: g.drop_encoding() for n, g in groups.items()})
        idata.attrs = json.loads(own.attrs.get(ATTRS_KEY, "{}"))
        fit = _decode(json.loads(arrays["record"].tobytes()), arrays, idata)
        _check_fit(fit)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # HDF5, xarray and JSON each fail in ways of their own
        # The system's own errors are not damage, but for a seek to a place that cannot exist.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise InputError(
            f"{path} is truncated or damaged ({str(error)[:150]}). Restore it from a copy, or fit "
            "the model again."
        ) from None
    return fit


def _check_container(stream: BinaryIO, file_size: int, shown: Any) -> None:
    """Look at the file's structure before any data are read."""
    import h5py

    foreign = InputError(
        f"{shown} is not a fit saved by bayes-coxiv. Only fit.save() writes those."
    )
    if stream.read(8) != _HDF5_SIGNATURE:
        raise foreign
    with h5py.File(stream) as container:
        if VERSION_KEY not in container.attrs:
            raise foreign
        version = int(np.ravel(container.attrs[VERSION_KEY])[0])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{shown} has format version {version}, from a newer release of bayes-coxiv; this "
                f"one reads up to version {FORMAT_VERSION}. Upgrade bayes-coxiv."
            )
        size, groups = 0, [container]
        for group in groups:
            for name in group:
                if (
                    not isinstance(group.get(name, getlink=True), h5py.HardLink)
                    or len(groups) > 1000
                ):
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


def _decode(value: Any, arrays: dict[str, np.ndarray], idata: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays, idata) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return (arrays[value["array"]] if all(value["shape"]) else np.empty(0)).reshape(
            value["shape"]
        )
    if "frame" in value:
        return pd.DataFrame(_decode(value["frame"], arrays, idata)).rename_axis("iteration")
    if "tuple" in value:
        return tuple(_decode(value["tuple"], arrays, idata))
    if "dict" in value:
        return dict(_decode(value["dict"], arrays, idata))
    kind = _CLASSES[value["class"]]
    given = {name: _decode(item, arrays, idata) for name, item in value["fields"].items()}
    given["idata"] = idata
    return kind(**{item.name: given[item.name.lstrip("_")] for item in dataclasses.fields(kind)})


def _check_fit(fit: Any) -> None:
    """The kernel trusts its arrays' shapes, so a file must prove them."""
    layout, people = fit._layout, fit._spec.design.rows
    sound = isinstance(fit, PointFit | Posterior) and fit._natural.shape[-1] == fit._parameters.size
    sound &= len(layout.grid.edges) == len(layout.strata) and min(map(len, layout.grid.edges)) > 1
    if people is not None:
        blocks = ("covariates", "modifiers", "instruments")
        sound &= all(len(getattr(people, b)) == len(getattr(layout, b).names) for b in blocks)
        sound &= {array.shape[-1] for array in vars(people).values()} == {len(people)}
        sound &= people.stratum.min() >= 0 and people.stratum.max() < len(layout.strata)
    if not sound:
        raise ValueError("its parts do not fit together")
    repr(fit)
