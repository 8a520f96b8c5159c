import pytest

from mixmodels.kernels import compiler


@pytest.fixture
def fresh_root():
    compiler._cache_root.cache_clear()
    yield compiler._cache_root
    compiler._cache_root.cache_clear()


def test_an_unwritable_cache_folder_is_passed_over(tmp_path, monkeypatch, fresh_root):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(compiler.platformdirs, "user_cache_dir", lambda _: str(tmp_path / "user"))
    assert fresh_root() == tmp_path / "user"


def test_kernels_run_with_nowhere_to_cache(monkeypatch):
    monkeypatch.setattr(compiler, "_cache_root", lambda: None)
    assert compiler.kernel(lambda x: 2 * x)(21) == 42
