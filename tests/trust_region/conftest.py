import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """The matrices here are tiny, and threads that wait for a busy core make them a hundred times slower."""
    with threadpool_limits(1):
        yield
