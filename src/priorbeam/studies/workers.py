"""Running independent jobs on local cores through joblib, or on a Dask cluster."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from importlib import metadata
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
        started: list[Any] = []

        def run(function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
            started.append(parallel(map(delayed(function), tasks)))
            return started[-1]

        try:
            yield run
        except BrokenExecutor:
            raise JobError(
                "a worker was killed, perhaps for want of memory; run the same command to resume"
            ) from None
        finally:
            with warnings.catch_warnings(action="ignore"):
                for results in started:  # closing one that is unfinished ends its workers
                    results.close()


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
    except ImportError as error:
        raise JobError(f"the cluster's versions do not match this machine's ({error!s:.200})") from None
    except OSError:
        raise JobError(
            f"no Dask scheduler answers at {address}; check the address, or start `dask scheduler`"
        ) from None
    with client:
        if not client.nthreads():
            print(f"waiting up to {_WORKER_SECONDS} s for a worker to join {address}", file=sys.stderr)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise JobError(
                f"the scheduler at {address} has no workers; start `dask worker {address}`"
            ) from None
        _check_versions(client)
        yield client


def _check_versions(client: Any) -> None:
    ours = metadata.version("priorbeam")
    try:
        found = set(client.run(metadata.version, "priorbeam").values())
    except metadata.PackageNotFoundError:
        found = {"none"}
    except Exception as error:
        raise JobError(
            f"the workers cannot run our jobs ({error!r:.200}); give them this Python and Dask"
        ) from None
    if found - {ours}:
        raise JobError(
            f"a worker has priorbeam {min(found - {ours})}, and this is {ours}; install the same there"
        )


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
    except (InputError, JobError):
        raise
    except Exception as error:
        raise JobError(
            f"a worker failed with {error!r:.200}; mend it, and run the same command to resume"
        ) from None
