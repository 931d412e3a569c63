"""Fixtures that start Ray."""

import pytest


@pytest.fixture(scope="module")
def local_ray():
    """One private Ray for a module's tests: ``fit(..., workers=n)`` uses it, for n up to 4.

    It ends with the module, so that other modules can start or join a Ray of their own.
    """
    from dist_strme.launch.ray import connection

    with connection.private(workers=4):
        yield
