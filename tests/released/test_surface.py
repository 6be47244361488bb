"""Today's edgetune keeps the public surface of every release."""

from pathlib import Path

import pytest

from tests.released.recorder import record
from tests.released.surface import breaks, loads

RECORDS = Path(__file__).with_name("records")
FIRST = RECORDS / "dd9cc9d.txt"  # by name, so that an empty folder cannot pass


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return record(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("file", sorted({FIRST, *RECORDS.glob("*.txt")}), ids=lambda f: f.stem)
def test_nothing_that_was_released_is_broken(today, file):
    if found := breaks(loads(file.read_text(encoding="utf-8")), today):
        pytest.fail("\n".join([f"This breaks the release {file.stem}:", *found]), pytrace=False)
