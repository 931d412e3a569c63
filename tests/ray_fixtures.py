"""Fixtures that start Ray."""

import math
import shutil
from contextlib import contextmanager
from unittest import mock

import pytest

from dist_strme.launch import machine
from dist_strme.launch.ray import connection
from tests.launch.scripted import free_port


@pytest.fixture(scope="session")
def shared_ray():
    """The address and the variables of a private Ray, which is started once for all modules."""
    variables = connection.loopback_settings()
    with connection.private_cluster(variables, cpus=4) as address:
        yield address, variables


@pytest.fixture(scope="module")
def local_ray(shared_ray):
    """A connection to the shared Ray: ``fit(..., workers=n)`` uses it, for n up to 4.

    It ends with the module, so that other modules can start or join a Ray of their own. Standby workers would
    only slow a busy machine down further. The soak tests them.
    """
    address, variables = shared_ray
    no_standbys = mock.patch("dist_strme.launch.ray.actors.STANDBY_AFTER_SECONDS", math.inf)
    with connection.driver_settings(variables), connection.joined_private(address), no_standbys:
        yield


@contextmanager
def loopback_cluster():
    """A head with no CPUs, to which nodes can be added. This process is set up to join it."""
    folder = connection.scratch_home()
    settings = connection.loopback_settings() | {
        "RAY_TMPDIR": str(folder),
        # Ray gives a node up after five failed checks, which are 3 s apart by default.
        "RAY_health_check_period_ms": "500",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{free_port()}",
    }
    with connection.driver_settings(settings):
        from ray.cluster_utils import Cluster

        class ScratchCluster(Cluster):
            def add_node(self, **options):
                with machine.environment({"HOME": str(folder)}):
                    return super().add_node(include_log_monitor=False, **options)

        cluster = ScratchCluster(shutdown_at_exit=True)
        try:
            cluster.add_node(num_cpus=0, include_dashboard=False, no_monitor=True)
            yield cluster
        finally:
            cluster.shutdown()
            shutil.rmtree(folder, ignore_errors=True)
