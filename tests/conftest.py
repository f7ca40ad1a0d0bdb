import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.helpers import frame

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """Test processes run in parallel, and would fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def df():
    return frame()
