"""A damaged saved fit is refused before HDF5, which could loop for ever on it, sees a byte."""

import h5py
import pytest
import xarray as xr

import mixmodels as mm
from tests.example_tables import clusters

SECTOR = 512


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    mm.fit_em(mm.specify(clusters(), n_components=2), n_init=1, random_seed=0).save(path)
    return path.read_bytes()


@pytest.fixture
def assert_refused_unparsed(tmp_path, monkeypatch):
    monkeypatch.setattr(xr, "open_datatree", lambda *_, **__: pytest.fail("HDF5 got the file"))

    def check(damaged):
        (tmp_path / "fit.nc").write_bytes(damaged)
        with pytest.raises(mm.DataError, match=r"fit\.nc.*checksum.*Copy it again"):
            mm.load(tmp_path / "fit.nc")

    return check


def zeroed(content, start):
    return (content[:start] + bytes(SECTOR) + content[start + SECTOR :])[: len(content)]


def test_any_zeroed_sector(content, assert_refused_unparsed):
    for start in range(0, len(content), SECTOR):
        if zeroed(content, start) != content:
            assert_refused_unparsed(zeroed(content, start))


def test_damage_to_the_heap_and_to_either_end(content, assert_refused_unparsed):
    """Zeros among the objects of HDF5's global heap are what make it loop."""
    damaged = zeroed(content, content.index(b"GCOL") + 16)
    assert_refused_unparsed(damaged)
    assert_refused_unparsed(zeroed(damaged, 0))
    assert_refused_unparsed(zeroed(damaged, len(content) - SECTOR))


def test_a_file_that_lost_its_checksum_does_not_pass_for_an_old_one(
    content, assert_refused_unparsed
):
    for lost in range(1, 100):
        assert_refused_unparsed(content[:-lost])


def test_other_programs_open_the_file(content, tmp_path):
    (tmp_path / "fit").write_bytes(content)  # with no suffix to tell its format
    with xr.open_datatree(tmp_path / "fit") as tree, h5py.File(tmp_path / "fit") as file:
        assert tree["parameters/mu"].shape == (2, 3)
        assert (tree["parameters/mu"] == file["parameters/mu"][:]).all()
