"""Running independent jobs on local cores through joblib, or on a Dask cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from priorbeam._errors import InputError, JobError

Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""(function, jobs) ↦ the results, as they arrive."""

_CONNECT_SECONDS = 4
_WORKER_SECONDS = 60


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Runner]:
    if scheduler is not None:
        with _connected(scheduler) as client:
            yield lambda function, tasks: _on_cluster(client, function, iter(tasks))
        return
    from joblib import Parallel, delayed, parallel_config

    # The timeout lets the workers of a study that was killed go away by themselves.
    with parallel_config("loky", inner_max_num_threads=1, idle_worker_timeout=10):
        parallel = Parallel(jobs or -1, return_as="generator_unordered", batch_size=1)
        yield lambda function, tasks: parallel(map(delayed(function), tasks))


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise JobError("a scheduler needs Dask; install priorbeam with its dask extra") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"scheduler {address!r} is not an address such as tcp://127.0.0.1:8786 ({error})"
        ) from None
    except OSError:
        raise JobError(
            f"no Dask scheduler answers at {address}; check the address, or start `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise JobError(
                f"the scheduler at {address} has no workers; start `dask worker {address}`"
            ) from None
        yield client


def _on_cluster(client: Any, function: Callable[[Any], Any], tasks: Iterator[Any]) -> Iterator[Any]:
    """Only a window of jobs is in flight, so memory stays flat. Dask itself reruns those of a lost worker."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    window = max(64, 4 * sum(client.nthreads().values()))
    running = as_completed(
        [client.submit(function, task, pure=False) for task in itertools.islice(tasks, window)],
        loop=client.loop,
    )
    try:
        for future in running:
            yield future.result()
            future.release()
            for task in itertools.islice(tasks, 1):
                running.add(client.submit(function, task, pure=False))
    except (CancelledError, KilledWorker, OSError) as error:
        raise JobError(
            f"the cluster failed ({type(error).__name__}); run the same command to resume"
        ) from None
