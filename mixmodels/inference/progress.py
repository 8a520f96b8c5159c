"""Telling the user about long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event
from tqdm import tqdm

_QUIET_SECONDS = 2.0  # work that ends sooner than this shows no bar
# A log keeps every redrawing of a bar. One in five minutes still shows that a long job is alive.
_LOG_SECONDS = 300.0
_is_announcing = ContextVar("is_announcing", default=False)


class _Once(event.Listener):
    """A listener that runs an action at the first of Numba's events, and never again."""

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
    """Print a notice if a kernel is compiled in this context. Nested contexts print only one."""
    if not wanted or _is_announcing.get():
        yield
        return
    message = "Compiling for this machine. Later runs start at once."
    token = _is_announcing.set(True)
    try:
        with on_compiling(lambda: print(message, file=sys.stderr)):
            yield
    finally:
        _is_announcing.reset(token)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, where a bar is redrawn in place."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or hasattr(shell, "kernel")


def progress_bar(name: str, total: int | None, unit: str, wanted: bool, done: int = 0) -> tqdm:
    """A bar that short work never shows, and that seldom writes to a log."""
    pace = {} if _is_watched() else {"mininterval": _LOG_SECONDS, "maxinterval": _LOG_SECONDS}
    return tqdm(
        total=total,
        initial=done,
        desc=name,
        unit=unit,
        disable=not wanted,
        delay=_QUIET_SECONDS,
        **pace,
    )
