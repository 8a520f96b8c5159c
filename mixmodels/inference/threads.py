"""A shared pool of threads for kernels that release the GIL."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
# How long a job runs before it gives way. Shorter turns end more evenly, and switch more often.
_TURN_SECONDS = 0.05


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mixmodels")


if hasattr(os, "register_at_fork"):  # a forked child has none of the pool's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


class _SerialBlas:
    """A context that overlapping users share, so that the last to leave restores the setting."""

    def __init__(self) -> None:
        self.controller = ThreadpoolController()
        self.lock = threading.Lock()
        self.users = 0
        self.stack = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


@cache
def single_threaded_blas() -> AbstractContextManager[None]:
    """A context in which BLAS has one thread, since its idle threads spin and take our cores."""
    return _SerialBlas()


def available_cores() -> int:
    """The number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], cores: int | None = None
) -> list[Result]:
    """Results in the order of `items`. A call from within another runs on its own thread alone."""
    cores = min(cores or available_cores(), len(items))
    if cores <= 1 or getattr(_local, "busy", False):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(range(len(items)))[::-1]

    def work() -> None:
        _local.busy = True
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            _local.busy = False
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    futures = [_pool().submit(work) for _ in range(cores - 1)]
    try:
        work()
    finally:
        wait(futures)
    for future in futures:
        future.result()
    return results


def take_turns(jobs: Sequence[Iterator[Item]], after_step: Callable[[Item], Any]) -> None:
    """Exhaust independent iterators, a few at a time, so that all cores end together.

    `after_step` is given each item that they yield.
    """
    waiting = deque(jobs)
    stopped = threading.Event()

    def work(_: int) -> None:
        try:
            while not stopped.is_set():
                try:
                    job = waiting.popleft()
                except IndexError:
                    return
                until = time.perf_counter() + _TURN_SECONDS
                for item in job:
                    after_step(item)
                    if time.perf_counter() > until:
                        waiting.insert(1, job)
                        break
        except BaseException:
            stopped.set()
            raise

    map_threads(work, range(min(available_cores(), len(jobs))))
