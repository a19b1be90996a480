import pytest

from programs import isolated_runtime


@pytest.fixture
def runtime():
    """The seam for waiting is in place for this test alone."""
    yield from isolated_runtime()
