"""Letting Ctrl-C through CasADi and IPOPT, which would swallow it, print a warning or raise something else."""

from __future__ import annotations

import contextlib
import io
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

# What the signal handler raised during a solve. If that went astray, the solve gives up once it sees this.
pending: list[BaseException] = []


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Enter it under LOCK, so that no other thread's solve is taken for the interrupted one."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    streams = sys.stdout, sys.stderr

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            pending.append(interrupt)
            sys.stdout = sys.stderr = io.StringIO()
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pending:
            (sys.stdout, sys.stderr), interrupt = streams, pending[0]
            pending.clear()
            raise interrupt.with_traceback(None) from None
