"""Chooses how the ranks of a run are started."""

from dist_strme.errors import InputError
from dist_strme.launch import in_process, torchrun
from dist_strme.launch.contract import Driver, Resources


def launch(driver: Driver, resources: Resources) -> None:
    """Run the driver's programs to their end, and leave no process behind.

    Raises:
        InputError: The resources cannot be had, or a program raised it.
        RunError: A worker's program raised anything else, or workers were lost too often.
        KeyboardInterrupt: The driver asked to stop while no program was running.
    """
    place = torchrun.place()
    if uses_ray(resources):
        if place is not None and place[1] > 1:
            raise InputError("torchrun has started the workers already. Leave out workers and address.")
        from dist_strme.launch import supervisor

        supervisor.run(driver, resources)
    elif place is not None:
        torchrun.run(driver, resources, *place)
    else:
        in_process.run(driver, resources)


def uses_ray(resources: Resources) -> bool:
    return resources.workers is not None or resources.address is not None


def is_driver(resources: Resources) -> bool:
    """Whether this process gets the events and writes the files: all but torchrun's ranks from 1 on."""
    place = torchrun.place()
    return place is None or place[0] == 0


def world_size(resources: Resources) -> int | None:
    """The number of torchrun's ranks, if they are what runs the programs."""
    place = torchrun.place()
    return None if place is None or uses_ray(resources) else place[1]
