"""Save a fit, and open one."""

import errno
import os
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.results.atomic import as_path, write_atomically
from bayes_coxiv.results.container import pack, unpack
from bayes_coxiv.results.migrations import MIGRATIONS
from bayes_coxiv.results.point import PointFit
from bayes_coxiv.results.posterior import Posterior
from bayes_coxiv.results.schema import FORMAT_VERSION, from_record, to_record


def write_fit(fit: Any, path: Any, *, overwrite: bool) -> None:
    """See `Fit.save`."""
    content = pack(to_record(fit), getattr(fit, "idata", None), FORMAT_VERSION, fit.formula)
    write_atomically(path, content, overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> PointFit | Posterior:
    """Read a fit that `fit.save` wrote, in this release or an earlier one.

    Raises:
        InputError: If the file is missing, damaged, not a saved fit, or from a newer release.
    """
    file = as_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        record, idata, version = unpack(file, FORMAT_VERSION, path)
        for step in range(version, FORMAT_VERSION):
            record = MIGRATIONS[step](record)
        fit = from_record(record, idata)
        repr(fit)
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
