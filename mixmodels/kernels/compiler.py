"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs

from mixmodels.kernels.disk_cache import cache_in, processor_name

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit
# A literal passed to a function compiles it once more, and a signed index is checked for a sign.
signed: Any = np.int64
unsigned: Any = np.uint64

# Infinities and NaN keep their meaning: only fused multiply-adds are allowed.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_IMPORT = re.compile(r"^from (mixmodels[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _fingerprint(module: str) -> str:
    """Hash a kernel's module with those it imports, which Numba's own cache does not watch."""
    source = Path(inspect.getfile(sys.modules[module])).read_text(encoding="utf-8")
    imported = []
    for package, names in _IMPORT.findall(source):
        imported += [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    text = source + "".join(_fingerprint(name) for name in imported if name in sys.modules)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    """The first writable place for machine code. The package's folder may be read-only."""
    for folder in (
        os.environ.get("NUMBA_CACHE_DIR"),
        platformdirs.user_cache_dir("mixmodels"),
        Path(__file__).with_name("__pycache__"),
    ):
        if folder:
            try:
                Path(folder).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return Path(folder)
    return None


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = _njit(**_OPTIONS)(function)
    root = _cache_root()
    if root is not None:
        cache_in(root / processor_name() / _fingerprint(function.__module__), dispatcher, function)
    return cast(Function, dispatcher)


def _internal(function: Function, **options: Any) -> Function:
    return cast(Function, _njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. Having no Python entry, it compiles faster."""
    return _internal(function, _nrt=True)


def leaf(function: Function) -> Function:
    """As `inner`, for a function that allocates nothing and so need not count references."""
    return _internal(function, _nrt=False)


def inlined(function: Function) -> Function:
    """As `leaf`, for one so small and so often called that the call would dominate."""
    return _internal(function, _nrt=False, forceinline=True)
