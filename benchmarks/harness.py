"""What the parts share: their settings, the reference optima, and measuring in a process of its own.

Run as a module, this is that process. It needs only the standard library, since the peers' interpreter runs it too.
"""

from __future__ import annotations

import importlib
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
MARK = "benchmark row: "
Row = dict[str, Any]


@dataclass(frozen=True)
class Setup:
    out: Path
    quick: bool = False
    jobs: int = 2
    peers: str = sys.executable


def optimum(name: str) -> float:
    """From a separate transcription of the papers, good to about 1e-11."""
    return json.loads((ROOT / "tests" / "examples" / "references.json").read_text())[name]["objective"]


def error(objective: float, reference: float) -> float:
    return abs(objective / reference - 1)


def fastest(work: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    """The result, and the least of several times."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)


def isolated(function: str, *arguments: Any, timeout: float, python: str = sys.executable) -> tuple[list[Row], Row]:
    """The rows that the generator `module.function` yields in a new process, and a row for what did not come.

    Each row gains `megabytes`, the peak of that process so far.
    """
    command = [python, "-m", "benchmarks.harness", function, json.dumps(arguments)]
    try:
        done = subprocess.run(command, cwd=ROOT, env=os.environ | ONE_THREAD, capture_output=True, timeout=timeout)
        last = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
        output, missing = done.stdout, {"status": "crashed", "message": "".join(last) or f"exit {done.returncode}"}
    except subprocess.TimeoutExpired as late:
        output, missing = late.stdout or b"", {"status": "timeout", "message": f"stopped after {timeout:g} s"}
    lines = output.decode(errors="replace").split("\n")[:-1]
    return [json.loads(line.removeprefix(MARK)) for line in lines if line.startswith(MARK)], missing


def one_row(function: str, *arguments: Any, timeout: float, python: str = sys.executable) -> Row:
    rows, missing = isolated(function, *arguments, timeout=timeout, python=python)
    return rows[-1] if rows else missing


def in_parallel(work: Callable[[Any], list[Row]], tasks: Iterable[Any], jobs: int) -> list[Row]:
    """`work` only waits for a process, so threads will do."""
    pool = ThreadPoolExecutor(jobs)
    try:
        return [row for rows in pool.map(work, tasks) for row in rows]
    finally:
        pool.shutdown(cancel_futures=True)


def peak_megabytes() -> float:
    # On Linux, getrusage would count what the parent held before the exec.
    if os.path.exists("/proc/self/status"):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return math.nan


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    for row in getattr(importlib.import_module(f"benchmarks.{module}"), name)(*json.loads(sys.argv[2])):
        print("\n" + MARK + json.dumps(row | {"megabytes": peak_megabytes()}), flush=True)
