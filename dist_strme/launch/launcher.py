"""Chooses how the ranks of a run are started: in this process, as Ray actors, or by torchrun."""

import importlib.util
import os
import sys

import torch

from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.launch import machine, torchrun
from dist_strme.launch.contract import DirectChannel, Driver, Resources
from dist_strme.launch.ray import connection, internals


def launch(driver: Driver, resources: Resources) -> None:
    """Run the driver's programs to their end, and leave no process behind.

    Raises:
        InputError: The resources cannot be had, or a program raised it.
        RunError: A worker's program raised anything else, or workers were lost too often.
        KeyboardInterrupt: The driver asked to stop while no program was running.
    """
    place = torchrun.place()
    if (fewest := resources.min_workers) is not None:
        if not uses_ray(resources):
            raise InputError("min_workers is for Ray. Give workers or address too.")
        if fewest > (resources.workers or fewest):
            raise InputError(f"min_workers ({fewest}) must not exceed workers ({resources.workers}).")
    if uses_ray(resources):
        if place is not None and place[1] > 1:
            raise InputError(
                "This script or torchrun has started the workers already. Leave out workers and address."
            )
        _run_on_ray(driver, resources)
    elif place is not None:
        torchrun.run(driver, resources, *place)
    else:
        group = Group(device=_own_device(driver, resources))
        with machine.threads(resources.threads):
            driver.program(0, 1)(group, DirectChannel(driver))


def uses_ray(resources: Resources) -> bool:
    return resources.workers is not None or resources.address is not None


def require_ray() -> None:
    try:
        found = importlib.util.find_spec("ray")
    except ImportError:
        found = None
    if found is None:
        raise InputError(
            "workers and address need Ray, which is not installed. Run pip install ray, or leave them out "
            "and start the ranks with torchrun."
        )


def may_use_gpus(resources: Resources) -> bool:
    """Whether Ray's workers may get GPUs. A cluster that has not been joined yet is assumed to have some."""
    if resources.device != "auto":
        return resources.device == "cuda"
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return bool(sys.modules["ray"].cluster_resources().get("GPU"))
    cluster = resources.address not in (None, "local") or "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
    return cluster or machine.gpus_for(1, "auto") > 0


def is_driver(resources: Resources) -> bool:
    """Whether this process gets the events and writes the files: all but torchrun's ranks from 1 on."""
    place = torchrun.place()
    return place is None or place[0] == 0


def world_size(resources: Resources) -> int | None:
    """The number of torchrun's ranks, if they are what runs the programs."""
    place = torchrun.place()
    return None if place is None or uses_ray(resources) else place[1]


def _own_device(driver: Driver, resources: Resources) -> torch.device:
    on_gpu = machine.gpus_for(1, resources.device) > 0
    device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
    if resources.device == "auto" and (problem := machine.gpu_problem()):
        driver.warn(machine.cpu_warning(problem))
    return device


def _run_on_ray(driver: Driver, resources: Resources) -> None:
    def check_stop() -> None:
        if driver.stop_request() is not None:
            raise KeyboardInterrupt

    check_stop()
    require_ray()
    if caution := internals.version_caution():
        driver.warn(caution)
    with connection.connected(resources, check_stop):
        # This imports Ray, which reads the variables that the connection has just set.
        from dist_strme.launch.ray import actors

        actors.supervise(driver, resources, connection.is_private(), check_stop)
