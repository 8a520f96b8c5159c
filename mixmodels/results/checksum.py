"""NetCDF files with a checksum that can be verified before HDF5 parses them.

HDF5 trusts some of its own structures, and can loop for ever if they are damaged. So the file ends
with a trailer, which HDF5 ignores: a signature, and the SHA-256 digest of all that comes before.

A file that lost its trailer must not pass for one from a release that wrote none. So a root
attribute announces the trailer. HDF5 stores the attribute's name as plain bytes near the start of
the file, where it can be found without parsing.
"""

import hashlib
import os
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from mixmodels.errors import DataError
from mixmodels.files.atomic import replace_atomically

_ANNOUNCEMENT = "mixmodels_checksum"
_SIGNATURE = b"\nmixmodels sha256\n"
_TRAILER_BYTES = len(_SIGNATURE) + hashlib.sha256().digest_size
# The root's attributes are written before any array, and so lie well within this many bytes.
_HEAD_BYTES = 4096
# Files are hashed in blocks, so that a large one is not held in memory.
_BLOCK_BYTES = 2**20


def write_with_checksum(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write `tree` to a NetCDF file, whole or not at all."""
    announced = tree.copy()
    announced.attrs = {_ANNOUNCEMENT: "sha256", **tree.attrs}
    with replace_atomically(path) as temporary:
        announced.to_netcdf(temporary, engine="h5netcdf")
        append_checksum(temporary)


def append_checksum(path: Path) -> None:
    with path.open("rb+") as file:
        trailer = _trailer_for(file, path.stat().st_size)
        file.seek(0, os.SEEK_END)
        file.write(trailer)


def verify_checksum(path: Path) -> None:
    """Raise `DataError` unless the file matches its checksum, or never had one."""
    content_bytes = max(path.stat().st_size - _TRAILER_BYTES, 0)
    with path.open("rb") as file:
        is_announced = _ANNOUNCEMENT.encode() in file.read(_HEAD_BYTES)
        file.seek(content_bytes)
        trailer = file.read()
        has_checksum = is_announced or trailer.startswith(_SIGNATURE)
        if has_checksum and trailer != _trailer_for(file, content_bytes):
            raise DataError(
                f"{path} does not match its checksum: it is truncated or damaged, or another "
                "program has changed it. Copy it again, or refit."
            )


def _trailer_for(file: BinaryIO, content_bytes: int) -> bytes:
    """The trailer that belongs after the first `content_bytes` of the file."""
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, content_bytes, _BLOCK_BYTES):
        digest.update(file.read(min(_BLOCK_BYTES, content_bytes - start)))
    return _SIGNATURE + digest.digest()
