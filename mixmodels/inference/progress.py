"""Telling the user about long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event
from tqdm import tqdm

_QUIET_SECONDS = 2.0
_is_announcing = ContextVar("is_announcing", default=False)


class _Once(event.Listener):
    def __init__(self, action: Callable[[], Any]) -> None:
        self.actions = [action]

    def on_start(self, _: Any) -> None:
        while self.actions:
            self.actions.pop()()

    def on_end(self, _: Any) -> None:
        """Numba requires this method."""


def on_compiling(action: Callable[[], Any]) -> Any:
    """A context in which `action` runs when a kernel is first found not to be cached."""
    return event.install_listener("numba:compile", _Once(action))


@contextmanager
def announcing_compilation(wanted: bool = True) -> Iterator[None]:
    if not wanted or _is_announcing.get():
        yield
        return
    message, token = (
        "Compiling for this machine. Later runs start at once.",
        _is_announcing.set(True),
    )
    try:
        with on_compiling(lambda: print(message, file=sys.stderr)):
            yield
    finally:
        _is_announcing.reset(token)


def progress_bar(name: str, total: int | None, unit: str, wanted: bool) -> tqdm:
    """One that short work never shows."""
    return tqdm(total=total, desc=name, unit=unit, disable=not wanted, delay=_QUIET_SECONDS)
