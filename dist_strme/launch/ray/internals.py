"""What the driver needs of Ray's private names, which any release of Ray may change."""

import importlib.metadata
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dist_strme.errors import InputError

log = logging.getLogger(__name__)

TESTED = "2.61"


def version_caution() -> str | None:
    """What to tell the user of a Ray other than the tested one."""
    version = importlib.metadata.version("ray")
    if version.split(".")[:2] == TESTED.split("."):
        return None
    return f"Ray {version} is untested with dist-strme. If it fails: pip install 'ray=={TESTED}.*'."


def reread_settings() -> None:
    """Make Ray read its variables again. It does so only once, when imported or when it first needs them."""
    if "ray" not in sys.modules:
        return
    try:
        from ray._private import ray_constants as constants

        constants.ENABLE_RAY_CLUSTER = constants.env_bool(
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", not constants.IS_WINDOWS_OR_OSX
        )
        constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
        core = sys.modules["ray._raylet"]
        core.Config.initialize("")
        core.AuthenticationTokenLoader.instance().reset_cache()
    except (ImportError, AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"This Ray cannot be kept on loopback ({error}). Install the tested one with "
            f"pip install 'ray=={TESTED}.*', or start a cluster yourself and give its address."
        ) from error


@contextmanager
def quiet_driver() -> Iterator[None]:
    """Log Ray's notices of dead workers, which it would print on standard output and has no switch for."""
    worker: Any = sys.modules.get("ray._private.worker")
    if (printing := getattr(worker, "print_to_stdstream", None)) is None:
        yield
        return
    worker.print_to_stdstream = lambda data, *rest, **options: log.debug("Ray: %s", data)
    try:
        yield
    finally:
        worker.print_to_stdstream = printing


def starting_nodes() -> int:
    """The nodes that an autoscaler has asked for and that are not up yet. 0 if Ray does not tell."""
    try:
        import ray
        from ray.autoscaler.v2.sdk import get_cluster_status
        from ray.experimental.internal_kv import _internal_kv_get

        # Autoscaler v1 leaves its report under this key, and v2 answers the call below.
        if report := json.loads(_internal_kv_get("__autoscaling_status") or "{}").get("autoscaler_report"):
            return len(report["pending_nodes"]) + int(sum(report["pending_launches"].values()))
        status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=2)
        return len(status.pending_nodes) + sum(launch.count for launch in status.pending_launches)
    except Exception as error:
        log.debug("No report from an autoscaler: %s", error)
        return 0
