"""Running tasks on this machine's cores.

The workers are plain subprocesses. Those of `multiprocessing` either fork, which is unsafe beside threads, or run the
caller's script again, which fails without a `__main__` guard.
"""

from __future__ import annotations

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from .errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Each worker has one core, so BLAS threads would only fight over it.
ONE_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
LONGEST_RUN = 500
INSIDE = "COVIDOCP_WORKER"  # set in a worker's environment, so that it starts no workers of its own


def cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    if INSIDE in os.environ:
        return 1
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def run(
    make: Callable[[], Callable[[Task], Answer]], tasks: Sequence[Task], jobs: int, lost: Callable[[Task, str], Answer]
) -> Generator[Answer, None, None]:
    """Yield the tasks' answers as they finish. Closing the generator ends the workers.

    Each worker calls `make` once, for the function that answers a task. `lost` answers for a task that kills workers.
    """
    answers: queue.SimpleQueue[Answer | Future[None]] = queue.SimpleQueue()
    pickled = pickle.dumps(make)
    processes = [Process(pickled) for _ in range(min(jobs, len(tasks)))]
    idle: queue.SimpleQueue[Process] = queue.SimpleQueue()
    for process in processes:
        idle.put(process)

    def work(stretch: Sequence[Task]) -> None:
        process = idle.get()
        try:
            for answer in process.solve(stretch, lost):
                answers.put(answer)
        finally:
            idle.put(process)

    pool = ThreadPoolExecutor(len(processes))
    try:
        # Long stretches keep neighbours together, and ever shorter ones let the workers finish together.
        start = waiting = 0
        while start < len(tasks):
            length = min(math.ceil((len(tasks) - start) / (2 * len(processes))), LONGEST_RUN)
            pool.submit(work, tasks[start : start + length]).add_done_callback(answers.put)
            start, waiting = start + length, waiting + 1
        while waiting:
            answer = answers.get()
            if isinstance(answer, Future):
                answer.result()
                waiting -= 1
            else:
                yield answer
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.stop()
        pool.shutdown()
        for process in processes:
            process.release()


class Process:
    """One worker process, started when first needed and again if it dies."""

    def __init__(self, job: bytes) -> None:
        self._job = job
        self._child: Any = None
        self._stopped = False
        self._lock = threading.Lock()

    def solve(self, tasks: Sequence[Task], lost: Callable[[Task, str], Answer]) -> Generator[Answer, None, None]:
        done, suspect = 0, None
        while done < len(tasks) and self._ready():
            try:
                pickle.dump(tasks[done:], self._child.stdin)
                self._child.stdin.flush()
                while done < len(tasks):
                    yield pickle.load(self._child.stdout)
                    done += 1
            except (EOFError, OSError, pickle.UnpicklingError):
                code = self.release()
                if suspect == done and not self._stopped:  # once may be chance, but twice it is the point
                    yield lost(tasks[done], f"Two workers died on this point (exit status {code}). Is memory short?")
                    done += 1
                else:
                    suspect = done

    def _ready(self) -> bool:
        """Start the worker if there is none. False once the run is stopping."""
        environment = {**ONE_THREAD, INSIDE: "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        for _ in range(3):
            with tempfile.TemporaryFile() as errors:
                with self._lock:
                    if self._stopped or self._child is not None:
                        return not self._stopped
                    self._child = subprocess.Popen(
                        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE,
                        stderr=errors,
                        env=os.environ | environment,
                    )
                try:
                    self._child.stdin.write(self._job)
                    self._child.stdin.flush()
                    pickle.load(self._child.stdout)
                    return True
                except (EOFError, OSError, pickle.UnpicklingError):
                    code = self.release()
                    errors.seek(0)
                    reason = (errors.read().decode(errors="replace").splitlines() or [f"exit status {code}"])[-1]
        raise InputError(f"A worker process could not start ({reason}). Use --jobs 1 to work in this process.")

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._child is not None:
                self._child.kill()

    def release(self) -> int | None:
        """End the worker, close its pipes and return its exit status."""
        with self._lock:
            child, self._child = self._child, None
        if child is None:
            return None
        child.kill()
        for pipe in (child.stdin, child.stdout):
            with suppress(OSError):
                pipe.close()
        return child.wait()


def serve() -> None:
    """A worker process: read how to work and then lists of tasks, and answer each task as it is done."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the process that started us says when to stop
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    work = pickle.load(sys.stdin.buffer)()
    pickle.dump("ready", answers)
    answers.flush()
    while True:  # if that process is killed, its pipes close and so end this one
        for task in pickle.load(sys.stdin.buffer):
            pickle.dump(work(task), answers)
            answers.flush()
