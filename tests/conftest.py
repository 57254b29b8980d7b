import os

import matplotlib
import pytest
from hypothesis import settings

from tests.helpers import fit, halves

matplotlib.use("agg")
# Tests run side by side, so "all cores" is one. Those of parallel work ask for two.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs a real file or QGIS runs with the slow ones, which are given those."""
    for item in items:
        used = (
            {*item.function.__code__.co_names, *item.fixturenames}
            if hasattr(item, "function")
            else set()
        )
        if used & {"real_file", "has_qgis", "in_qgis"}:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rows():
    return halves()[0]


@pytest.fixture(scope="session")
def model():
    """Two regions fitted to ``rows``. Tests must not change it."""
    return fit(halves()[0])
