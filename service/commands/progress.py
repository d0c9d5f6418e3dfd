"""A progress bar on standard error, for work that turns out to be long."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

_DELAY_SECONDS, _TICK_SECONDS = 1.0, 0.2
_WIDTH = 30


@contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """Gives the function that takes the share done. Until that is called, only the time is shown."""
    over, start = threading.Event(), time.monotonic()
    done, first = 0.0, (start, 0.0)

    def report(share: float) -> None:
        nonlocal done, first
        if not done:
            first = time.monotonic(), share
        done = max(done, share)

    def draw() -> None:
        pause, drawn = _DELAY_SECONDS, 0
        while not over.wait(pause):
            now = time.monotonic()
            # The pace is taken from the first report on, so that planning does not count.
            left = (now - first[0]) * (1 - done) / (done - first[1]) if done > first[1] else None
            text = _line(label, done, now - start, left).ljust(drawn)[: _columns() - 1]
            print(f"\r{text}", end="", file=sys.stderr, flush=True)
            pause, drawn = _TICK_SECONDS, len(text)
        if drawn:
            print(f"\r{' ' * drawn}\r", end="", file=sys.stderr, flush=True)

    painter = threading.Thread(target=draw, name="ambit-progress", daemon=True)
    if shown:
        painter.start()
    try:
        yield report
    finally:
        over.set()
        if shown:
            painter.join()


def _line(label: str, done: float, elapsed: float, left: float | None) -> str:
    if not done or done >= 1:
        return f"{label}: {'finishing' if done else 'working'}, {_clock(elapsed)}"
    bar = ("#" * int(done * _WIDTH)).ljust(_WIDTH, "-")
    return f"{label} [{bar}] {int(100 * done):2}% {_clock(elapsed)}" + (f", {_clock(left)} left" if left else "")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9)))).removeprefix("0:")


def _columns() -> int:
    with suppress(OSError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    return 80
