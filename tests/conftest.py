import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real public data, which is not part of the project."""
    folder = os.environ.get("ROADMIRROR_TEST_DATA")
    if not folder:
        pytest.skip("set ROADMIRROR_TEST_DATA to the folder of real data")
    return Path(folder)
