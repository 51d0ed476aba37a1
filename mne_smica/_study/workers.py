"""Running jobs here, in processes that may die, or on a Dask cluster."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import suppress
from dataclasses import replace
from multiprocessing import Pipe
from threading import Thread
from typing import Any

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from mne_smica._study.job import Job
from mne_smica._study.records import Record

_KILLED = "Its worker was killed, perhaps for want of memory. Try fewer --jobs."
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def _end_with_the_command(lifeline: Any) -> None:
    """In a worker, watch a pipe whose other end closes however the command dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def _in_processes(jobs: Sequence[Job], n_jobs: int) -> Generator[Record, None, None]:
    """Give each worker a pool of its own, so that its death fails one file alone."""
    waiting = list(jobs)[::-1]
    idle: list[Any] = []
    running: dict[Any, tuple[Job, Any]] = {}
    lifeline, own_end = Pipe(duplex=False)
    start = {"initializer": _end_with_the_command, "initargs": (lifeline,)}
    try:
        while waiting or running:
            while waiting and len(running) < n_jobs:
                if not idle:
                    idle.append(ProcessPoolExecutor(1, env=_ONE_THREAD, **start))
                try:
                    running[idle[-1].submit(waiting[-1].run)] = waiting[-1], idle[-1]
                    waiting.pop()
                except BrokenExecutor:  # it died between two files
                    pass
                idle.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                if future.exception() is None:
                    idle.append(pool)
                    yield future.result()
                else:
                    pool.shutdown(kill_workers=True)
                    yield job.fail(_KILLED)
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(kill_workers=True)
        lifeline.close()
        own_end.close()


def _on_dask(jobs: Sequence[Job], address: str) -> Generator[Record, None, None]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError("--dask needs Dask: pip install distributed") from None
    with Client(address, timeout=30) as client:
        # The jobs go inside their bound methods, where Dask leaves them as they are.
        futures = {client.submit(job.run, pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # the worker died, or cannot reach the files
                yield futures[future].fail(str(error))


def run_jobs(
    jobs: Sequence[Job], n_jobs: int, dask: str | None
) -> Generator[Record, None, None]:
    """Yield each job's record as it ends. Closing this stops the workers."""
    if dask is not None and jobs:
        return _on_dask(jobs, dask)
    n_jobs = cpu_count() if n_jobs == -1 else n_jobs
    # Cores beyond the number of files are shared out among them.
    share, spare = divmod(max(n_jobs, len(jobs)), max(len(jobs), 1))
    jobs = [replace(job, n_jobs=share + (k < spare)) for k, job in enumerate(jobs)]
    if n_jobs == 1 or len(jobs) == 1:
        return (job.run() for job in jobs)
    return _in_processes(jobs, n_jobs)
