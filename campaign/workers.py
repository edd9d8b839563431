"""Where the parts of a campaign run, if not in this process: on every core, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from tofstream.analysis.vocabulary.errors import UserError

from .parts import Part
from .process import Job, process_part
from .summary import Summary

_CONNECT_SECONDS = 20
_MOST_WORKERS = 61  # that a pool may have on Windows


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _without_main_module() -> Iterator[None]:
    """A new worker would run the user's script again, to find what that defines. Ours need nothing from it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def on_cores(job: Job, parts: Sequence[Part], cores: int) -> Generator[tuple[Part, Summary], None, None]:
    workers = min(cores, len(parts), _MOST_WORKERS)
    of_the_caller = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent)
    try:
        with _without_main_module():
            futures = {pool.submit(process_part, job, part): part for part in parts}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenExecutor:
        raise UserError(
            "a worker died, perhaps for lack of memory; run this again to go on, with fewer --jobs"
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - of_the_caller:
            worker.terminate()
            worker.join()


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UserError(
            '--scheduler needs the cluster extra; in a clone of tofstream, run: pip install ".[cluster]"'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"--scheduler: no Dask scheduler answers at {address} ({error}); start one") from None


def on_cluster(job: Job, parts: Sequence[Part], client: Any) -> Generator[tuple[Part, Summary], None, None]:
    """Dask runs the parts of a worker that dies again."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(process_part, job, part, pure=False, priority=-k): part for k, part in enumerate(parts)}
    for future in as_completed(futures, loop=client.loop):
        try:
            summary = future.result()
        except KilledWorker:
            summary = Summary(
                errors=[f"{futures[future].recordings[-1].path}: its workers keep dying; give them more memory"]
            )
        except CancelledError:
            raise UserError("the Dask scheduler has gone; run this again to go on") from None
        yield futures.pop(future), summary
        future.release()
