"""Threads that keep computation off the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from service.limits import Limits

_T = TypeVar("_T")


class Runner:
    def __init__(self, name: str, threads: int, limits: Limits) -> None:
        self._pool = ThreadPoolExecutor(threads, name)
        self._limits = limits

    async def run(self, work: Callable[[], _T]) -> _T:
        """Call `work` under the limits. If the caller is cancelled, the work stops at its next checkpoint."""
        abandoned = threading.Event()

        def limited() -> _T:
            with self._limits.budget(abandoned.is_set).applied():
                return work()

        try:
            return await asyncio.wrap_future(self._pool.submit(limited))
        finally:
            abandoned.set()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
