"""Numba's disk cache, made safe: whatever goes wrong with it costs only a compilation.

Numba keeps an index file for each function, and a data file for each of its signatures. It trusts
both, so a truncated file raises an error and a damaged one may be run as machine code. Here every
file starts with a checksum. A file that fails it counts as absent, and is soon written afresh.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_config: Any = numba.config  # its settings are made at run time, where type checkers miss them


class _CheckedFiles(IndexDataCacheFile):
    """One function's index and data files."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None:
            return None
        # The index is written first. After a failed write, or a race between two processes,
        # it can name a file that holds the code for another signature.
        saved_key, data = entry
        return data if saved_key == key else None

    def _load_index(self) -> dict[Any, str]:
        return self._read(self._index_path) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_path, overloads)

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def _checksum(self, pickled: bytes) -> bytes:
        """A hash of the content, Numba's version and the source's stamp, so old files fail too."""
        origin = repr((self._version, self._source_stamp)).encode()
        return hashlib.sha256(origin + pickled).digest()

    def _read(self, path: str) -> Any:
        """The file's object, or None if the file is absent, unreadable, damaged or outdated."""
        try:
            content = Path(path).read_bytes()
        except OSError:
            return None
        pickled = content[_CHECKSUM_BYTES:]
        if content[:_CHECKSUM_BYTES] != self._checksum(pickled):
            return None
        return pickle.loads(pickled)

    def _write(self, path: str, value: Any) -> None:
        pickled = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(self._checksum(pickled) + pickled)


class _KernelCache(FunctionCache):
    """Numba's cache of one function, on checked files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            cache_path=self.cache_path,
            filename_base=self._impl.filename_base,
            source_stamp=self._impl.locator.get_source_stamp(),
        )

    def save_overload(self, sig: Any, data: Any) -> None:
        # On a full disk the kernel still runs, and the next process compiles it again.
        with suppress(OSError):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba's own key ignores NUMBA_BOUNDSCHECK, so a checked run would load unchecked code.
        _config.reload_config()
        return super()._index_key(sig, codegen), bool(_config.BOUNDSCHECK)


def processor_name() -> str:
    """The processor that Numba compiles for, as a folder's name: its model and a hash of the rest.

    The machines of a cluster share home folders, but cannot run each other's machine code.
    """
    platform, model, features = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(f"{platform} {features}".encode()).hexdigest()
    return f"{model}-{digest[:8]}"


def cache_in(folder: Path, dispatcher: Any, function: Callable[..., Any]) -> None:
    """Have the `dispatcher` of `function` keep its machine code in `folder`, if possible."""
    users_folder = _config.CACHE_DIR
    _config.CACHE_DIR = str(folder)
    try:
        cache = _KernelCache(function)
    except RuntimeError:  # Numba found no folder that it can write to
        return
    finally:
        _config.CACHE_DIR = users_folder
    # Numba falls back on folders of its own, where code would outlive an edit of its imports.
    if Path(cache.cache_path).is_relative_to(folder):
        dispatcher._cache = cache
