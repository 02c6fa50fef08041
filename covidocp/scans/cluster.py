"""Running a scan on a Dask cluster. Its scheduler places the points, and moves those of a worker that is lost."""

from __future__ import annotations

import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from covidocp.base.errors import InputError

from .work import DIED, Job, Record, Task, edition, failure, solve_on_cluster

CONNECT_SECONDS = 10
PATIENCE = 60  # seconds for which a cluster may have no workers, or its scheduler be silent
ANSWER_SECONDS = 5  # for one request, after which it is made again
IN_FLIGHT = 2000


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for the scheduler at an address. A caller's own client is used as it is, and left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Install it with: pip install 'covidocp[cluster]'") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():  # Dask would start a cluster of its own
        raise InputError("Give the scheduler's address, as `dask scheduler` prints it, or a distributed.Client.")
    try:
        client = _in_time(lambda: Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at '{scheduler}' ({error}). Give the address that `dask scheduler` prints."
        ) from None
    try:
        yield client
    finally:
        _close(client)


def _close(client: Any) -> None:
    with suppress(TimeoutError):  # a frozen scheduler does not answer a goodbye either
        client.close(timeout=ANSWER_SECONDS)


def _in_time(make_client: Callable[[], Any]) -> Any:
    """Dask limits the wait for a connection, but not that for a frozen scheduler's greeting."""
    made: Future[Any] = Future()

    def make() -> None:
        try:
            made.set_result(make_client())
        except Exception as error:
            made.set_exception(error)

    thread = threading.Thread(target=make, daemon=True)
    thread.start()
    thread.join(CONNECT_SECONDS + ANSWER_SECONDS)
    if not made.done():
        made.add_done_callback(lambda late: None if late.exception() else _close(late.result()))
        raise TimeoutError("it does not answer")
    return made.result()


def run(client: Any, job: Job, tasks: Sequence[Task]) -> Generator[Record, None, None]:
    """Yield the tasks' records as they finish. Closing the generator cancels the rest."""
    from distributed import KilledWorker

    scan = uuid.uuid4().hex
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting: dict[Any, Task] = {}
    remaining = iter(tasks)
    try:
        # As a task and not as scattered data, the job is sent once and still outlives any worker.
        shared = client.submit(bytes, pickle.dumps(job), key=f"covidocp-job-{scan}")
        well = time.monotonic()
        while True:
            if len(waiting) <= IN_FLIGHT // 2 and (batch := list(islice(remaining, IN_FLIGHT // 2))):
                keys = [f"covidocp-{scan}-{task.point}" for task in batch]
                arguments = zip(*((shared, scan, edition(), tuple(task)) for task in batch), strict=True)
                for future, task in zip(client.map(solve_on_cluster, *arguments, key=keys), batch, strict=True):
                    waiting[future] = task
                    future.add_done_callback(finished.put)
            if not waiting:
                return
            future = None
            try:
                future = finished.get(timeout=1)
                record = future.result(timeout=ANSWER_SECONDS)
            except (queue.Empty, TimeoutError):
                if future is not None:  # a result that was lost with its worker is being computed again
                    future.add_done_callback(finished.put)
                if not (fault := _fault(client)):
                    well = time.monotonic()
                elif time.monotonic() - well > PATIENCE:
                    raise _stopped(f"{fault} for {PATIENCE} s") from None
                continue
            except KilledWorker:
                record = failure(waiting[future], f"Several {DIED}. Is memory short?")
            del waiting[future]
            future.release()
            yield record
            well = time.monotonic()
    except InputError:
        raise
    except CancelledError:
        raise _stopped("the scheduler is gone, or has cancelled the work") from None
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
        raise _stopped(f"{reason}. The scheduler and the workers all need the same covidocp") from None
    finally:
        for future in waiting:
            future.release()


def _fault(client: Any) -> str:
    """What keeps the cluster from working just now, if anything does."""
    if client.status != "running":
        raise _stopped("the scheduler is gone")
    try:
        return "" if client.nthreads(callback_timeout=ANSWER_SECONDS) else "it has had no workers"
    except TimeoutError:
        return "its scheduler has not answered"


def _stopped(reason: str) -> InputError:
    return InputError(f"The cluster cannot go on: {reason}. Once it runs, the same command goes on from here.")
