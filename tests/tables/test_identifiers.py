import numpy as np
import pandas as pd
import pytest

from mixmodels.tables import identifiers
from mixmodels.tables.survey import survey


@pytest.mark.parametrize(
    ("label", "key", "counter", "unit", "mention"),
    [
        ("id", True, False, False, True),
        ("userId", True, False, False, True),
        ("uuid", True, False, False, False),
        ("zip code", False, False, False, True),
        ("Unnamed: 0", False, True, False, False),
        ("sample", False, True, False, False),
        ("Patient_no", False, True, True, True),
        ("participant", False, False, True, False),
        ("patient age", False, False, False, False),
        ("lipid", False, False, False, False),
    ],
)
def test_each_test_of_a_name_takes_different_words(label, key, counter, unit, mention):
    assert identifiers.names_key(label) is key
    assert identifiers.names_counter(label) is counter
    assert identifiers.names_unit(label) is unit
    assert identifiers.mentions_identifier(label) is mention


def test_a_label_that_is_not_text_names_no_unit():
    assert not identifiers.names_unit(3)
    assert not identifiers.names_unit(("patient", 1))


def test_every_reason_for_leaving_out_an_identifier_is_recognised():
    rows = np.arange(1200)
    frame = pd.DataFrame(
        {
            "id": rows,
            "name": [f"person {row % 900}" for row in rows],
            "remark": [f"remark {row}" for row in rows],
            "day": pd.date_range("2020-01-01", periods=len(rows)),
            "x": np.sin(rows),
        }
    )
    recognised = {
        column.label: column.reason
        for column in survey(frame, detect=True).in_order
        if identifiers.is_identifier_reason(column.reason)
    }
    assert recognised == {
        "id": "an identifier",
        "name": "an identifier or free text",
        "remark": "an identifier or free text (over 1000 distinct values)",
    }
