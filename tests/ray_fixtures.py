"""Fixtures that start Ray."""

import pytest

from dist_strme.launch.ray import connection


@pytest.fixture(scope="session")
def shared_ray():
    """The address and the variables of a private Ray, which is started once for all modules."""
    variables = connection.loopback_settings()
    with connection.private_cluster(variables, cpus=4) as address:
        yield address, variables


@pytest.fixture(scope="module")
def local_ray(shared_ray):
    """A connection to the shared Ray: ``fit(..., workers=n)`` uses it, for n up to 4.

    It ends with the module, so that other modules can start or join a Ray of their own.
    """
    address, variables = shared_ray
    with connection.driver_settings(variables), connection.joined_private(address):
        yield
