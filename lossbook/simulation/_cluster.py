"""Shards on a `dask.distributed` cluster. They travel with their data, so no disk is shared."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from lossbook.errors import ConfigError, LossbookError
from lossbook.simulation._shard import Shard
from lossbook.simulation._sums import Sums

_WAIT_SECONDS = 30


def require_release(release: str) -> None:
    """For a worker, whose results must be those of the machine that asks."""
    if version("lossbook") != release:
        raise ConfigError(
            f"A worker has lossbook {version('lossbook')}, and this machine {release}. "
            "Install the same release on every worker."
        )


@contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A client of the scheduler, once it has a worker."""
    try:
        import distributed
    except ImportError:
        raise ConfigError(
            "A scheduler needs the dask extra: in lossbook's checkout, pip install '.[dask]'."
        ) from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"No Dask scheduler answers at {address} ({error}). Start one, correct the address, "
            "or leave it out to work on this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            raise ConfigError(
                f"The scheduler at {address} has no workers. Start some with `dask worker`."
            ) from None
        try:
            yield client
        except (distributed.KilledWorker, ImportError, OSError) as error:
            raise LossbookError(
                f"The cluster at {address} could not do its work: {error}. Check that the "
                "workers have lossbook installed and enough memory, then run again."
            ) from None


def _run_shard(shard: Shard, release: str) -> Sums:
    require_release(release)
    return shard.run()


def run_on_cluster(
    whole: Shard, address: str, shards: int | None, done: Callable[[int], None] | None
) -> Sums:
    """Add up the shards as they finish. Dask reruns those of a worker that dies."""
    with cluster(address) as client:
        from distributed import as_completed

        parts = whole.divide(shards or 2 * sum(client.nthreads().values()))
        # Sent with the task, not scattered: scattered data is lost with the worker that holds it.
        pending = {
            client.submit(_run_shard, part, version("lossbook"), pure=False): len(part.pool)
            for part in parts
        }
        sums = None
        for future in as_completed(list(pending), loop=client.loop):
            result = future.result()
            if sums is None:  # arrays that came over the wire may be read-only
                sums = Sums(result.paths.copy(), result.segments, result.means)
            else:
                sums.add(result)
            if done:
                done(pending[future])
            future.release()
    assert sums is not None
    return sums
