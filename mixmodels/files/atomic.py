"""Write a file so that a reader sees the old content or the new, never a part of it."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mixmodels.errors import DataError


@contextmanager
def replace_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file that takes the place of `path` if the block succeeds.

    The temporary file has the same suffix. A link is written through, an existing file keeps
    its permissions, and an `OSError` becomes a `DataError`.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        # Unlike mkstemp, touch leaves the permissions to the umask.
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                # Set before writing, so that others can never read a private file's content.
                temporary.chmod(target.stat().st_mode | 0o600)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check that its folder exists, is writable and has space."
        ) from error
