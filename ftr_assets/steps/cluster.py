"""Spreads the dispatch's hours over a `dask.distributed` cluster. Workers need the package and no files."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ftr_assets.clearing.day_ahead import DayAhead, dispatch_hours
from ftr_assets.clearing.progress import seconds_left, time_limit
from ftr_assets.errors import InputError, MarketError
from ftr_assets.extras import require

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_NO_WORKER_SECONDS = 60
_CLIENT: ContextVar["Client | None"] = ContextVar("client", default=None)


@contextmanager
def using_cluster(address: str | None) -> Iterator[None]:
    """Within this, `dispatch_anywhere` uses the scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    distributed = require("distributed", extra="cluster", needed_by="--cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError.at("--cluster", f"no dask scheduler answers at {address}: {error}") from error
    token = _CLIENT.set(client)
    try:
        yield
    finally:
        _CLIENT.reset(token)
        client.close()


def dispatch_anywhere(inputs: DayAhead) -> dict[str, pl.DataFrame]:
    """The tables of `dispatch_hours`, from the cluster in use or else from this process."""
    client = _CLIENT.get()
    if client is None:
        return dispatch_hours(inputs)
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    # Every share factorises the grid and finds its constraints anew, so there are no more than workers.
    shares = np.array_split(np.arange(len(inputs.hours)), min(_workers(client), len(inputs.hours)))
    futures = [
        client.submit(
            _dispatch_share,
            replace(inputs, hours=inputs.hours[share], profiles=inputs.profiles[share]),
            version("ftr-market"),
            seconds_left(),
            pure=False,
        )
        for share in shares
    ]
    try:
        results = [_result(client, future) for future in futures]
    except (KilledWorker, FutureCancelledError, ImportError) as error:
        raise MarketError(f"the cluster could not finish the dispatch: {error}") from error
    return {table: pl.concat(each[table] for each in results) for table in results[0]}


def _dispatch_share(inputs: DayAhead, release: str, seconds: float) -> dict[str, pl.DataFrame]:
    if (found := version("ftr-market")) != release:
        raise MarketError(f"a worker has ftr-market {found}, but this is {release}; install the same on both")
    with time_limit(seconds):
        return dispatch_hours(inputs)


def _result(client: "Client", future: "Future") -> dict[str, pl.DataFrame]:
    """The scheduler hands a lost worker's share to another, and would wait for ever if none is left."""
    while True:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            _workers(client)


def _workers(client: "Client") -> int:
    deadline = time.monotonic() + _NO_WORKER_SECONDS
    while not (count := len(client.nthreads())):
        if time.monotonic() > deadline:
            raise MarketError(
                f"the cluster has had no worker for {_NO_WORKER_SECONDS} s; start one with `dask worker`"
            )
        time.sleep(0.2)
    return count
