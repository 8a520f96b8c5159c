"""Fixtures that save a table and open it."""

import pytest

from mixmodels.files import ReadOptions, open_table


@pytest.fixture
def load(tmp_path):
    """Save text or bytes as a file, and open it."""

    def load(content, name="in.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, ReadOptions(**options))

    return load
