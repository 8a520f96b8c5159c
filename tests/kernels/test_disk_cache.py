"""Whatever happens to the cache, a kernel gives the right answer."""

import builtins
import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from mixmodels.kernels import compiler


def double(value):
    return 2 * value


def element(values, position):
    return values[position]


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_cache_root", lambda: tmp_path)
    return tmp_path


def is_cached(argument):
    """Call a new dispatcher, which knows only what is on disk, as that of a later run does."""
    kernel = compiler.kernel(double)
    assert kernel(argument) == 2 * argument
    return bool(kernel.stats.cache_hits)


def fill_the_disk(monkeypatch, suffix):
    real_open = open

    def open_on_full_disk(path, mode="r", *args, **kwargs):
        if "w" in mode and suffix in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *args, **kwargs)

    monkeypatch.setattr(builtins, "open", open_on_full_disk)


DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "still a pickle": lambda content: content.replace(b"double", b"triple"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_file_is_compiled_again_and_replaced(root, suffix, damage):
    assert not is_cached(21)
    (path,) = root.rglob(f"*{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not is_cached(21)
    assert is_cached(21)


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_full_disk_costs_only_the_caching(root, monkeypatch, suffix):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, suffix)
        assert not is_cached(21)
    assert not is_cached(21)
    assert is_cached(21)


def test_the_code_of_another_signature_is_never_run(root, monkeypatch):
    assert not is_cached(21)
    (index,) = root.rglob("*.nbi")
    index.unlink()
    with monkeypatch.context() as patch:
        fill_the_disk(patch, ".nbc")
        assert not is_cached(0.25)  # the new index names the file with the code for integers
    assert not is_cached(0.25)


def test_nothing_is_cached_elsewhere_if_the_folder_cannot_be_made(root, monkeypatch):
    (root / "file").touch()
    monkeypatch.setattr(compiler, "_cache_root", lambda: root / "file")
    assert not is_cached(21)
    assert not is_cached(21)


def test_a_run_with_bounds_checks_shares_no_code_with_other_runs(root, monkeypatch):
    first_two = np.arange(4.0)[:2]
    try:
        with monkeypatch.context() as patch:
            patch.setenv("NUMBA_BOUNDSCHECK", "0")
            assert compiler.kernel(element)(first_two, 3) == 3.0
            patch.setenv("NUMBA_BOUNDSCHECK", "1")
            with pytest.raises(IndexError):
                compiler.kernel(element)(first_two, 3)
            patch.setenv("NUMBA_BOUNDSCHECK", "0")
            assert compiler.kernel(element)(first_two, 3) == 3.0
    finally:
        numba.config.reload_config()


@pytest.mark.once
def test_each_processor_has_a_folder_of_its_own(tmp_path):
    package_parent = Path(compiler.__file__).parents[2]
    for processor in (
        {},
        {"NUMBA_CPU_FEATURES": ""},
        {"NUMBA_CPU_FEATURES": "", "NUMBA_CPU_NAME": "generic"},
    ):
        environment = os.environ | processor | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", "import mixmodels.kernels.trace"]
        subprocess.run(command, env=environment, cwd=package_parent, check=True)
    names = [folder.name for folder in tmp_path.iterdir()]
    assert len(names) == 3
    assert any(name.startswith("generic-") for name in names)
