"""The bundled tables are whole and credited."""

import pytest

import mixmodels as mm

ROWS_AND_GAPS = {
    "airquality": (153, 44),
    "ais": (202, 0),
    "crabs": (200, 0),
    "faithful": (272, 0),
    "galaxies": (82, 0),
    "iris": (150, 0),
    "pbc": (418, 1033),
    "pbc_visits": (1945, 894),
    "penguins": (344, 19),
    "pima_test": (332, 0),
    "pima_train": (300, 114),
    "salmon": (100, 0),
    "spending": (2348, 938),
    "students": (237, 107),
}


@pytest.mark.parametrize("name", mm.datasets.names())
def test_table(name):
    table = mm.datasets.load(name)
    assert (len(table), table.isna().to_numpy().sum()) == ROWS_AND_GAPS[name]
    assert table.attrs["credit"] == mm.datasets.credit(name)
    assert not table.columns.str.contains("Unnamed|rownames").any()


def test_each_load_is_a_fresh_copy():
    first = mm.datasets.load("iris")
    first.iloc[0, 0] = 0
    assert mm.datasets.load("iris").iloc[0, 0] == 5.1


def test_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match=r"no table 'irs'.*iris"):
        mm.datasets.load("irs")
