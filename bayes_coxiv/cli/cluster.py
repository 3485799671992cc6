"""Reach the Dask cluster that a command is told to use."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from bayes_coxiv._errors import InputError


@contextmanager
def cluster_at(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask cluster at an address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: python -m pip install distributed"
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
