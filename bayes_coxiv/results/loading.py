"""Save a fit, and open one."""

import errno
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv.results.atomic import as_path, write_atomically
from bayes_coxiv.results.container import pack, unpack
from bayes_coxiv.results.display import as_text
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.schema import FORMAT_VERSION, from_record, migrated, to_record
from bayes_coxiv.results.standalone import KIND, Standalone, standalone_from_record


@busy("Saving the fit")
def write_fit(fit: Any, path: Any, *, overwrite: bool) -> None:
    """Write a fit to a netCDF file, atomically."""
    content = pack(to_record(fit), getattr(fit, "idata", None), FORMAT_VERSION, fit.formula)
    write_atomically(path, content, overwrite=overwrite)


@busy("Opening the fit")
def read_fit(path: Any) -> Point | Draws | Standalone:
    """Read a saved fit of this format version or an earlier one."""
    file = as_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        record, idata, version = unpack(file, FORMAT_VERSION, path)
        fit: Point | Draws | Standalone
        # A fit that cannot be printed is damaged.
        if KIND in record:
            fit = standalone_from_record(record, version, idata)
            repr(fit)
        else:
            fit = from_record(migrated(record, version), idata)
            as_text(fit.page())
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
