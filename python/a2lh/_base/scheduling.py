"""The few things that we ask of Dask."""

import contextlib
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from a2lh._base.extras import OnUse

dask = OnUse("dask", "dask")
distributed = OnUse("distributed", "dask")

PATIENCE = 60.0  # Seconds to wait for a cluster that has no workers left.


class Opaque:
    """Hides a value from Dask, which would otherwise take containers and dataclasses apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def ship(value: Any) -> Any:
    """One node of the graph, which a worker fetches once however many tasks use it.

    Unlike scattered data, it survives the loss of any worker.
    """
    return dask.delayed(Opaque(value), name=f"a2lh-{uuid.uuid4().hex}", traverse=False)


@contextlib.contextmanager
def large_graphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def compute(lazy: Any) -> Any:
    """On the current client's cluster; without one, on Dask's local scheduler."""
    try:
        client = distributed.get_client()
    except ValueError:
        return lazy.compute()
    with large_graphs():
        return gather(client, [client.compute(lazy)])[0]


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    """Every result, or an error. Dask itself would wait for ever for a worker to turn up."""
    try:
        wait(client, futures)
        return client.gather(list(futures))
    except (CancelledError, distributed.KilledWorker) as error:
        raise RuntimeError(
            f"the cluster lost part of the work and could not redo it: {error!r}"
        ) from error


def wait(client: Any, futures: Sequence[Any]) -> None:
    last_seen = time.monotonic()
    while True:
        with contextlib.suppress(TimeoutError):
            # `distributed.wait` would ask the default client, which may be another.
            for future in futures:
                if not future.done():
                    future.exception(timeout=1)
            return
        if client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > PATIENCE:
            raise RuntimeError(f"the cluster has had no workers for {PATIENCE:.0f} seconds")
