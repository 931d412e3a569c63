"""Runs the programs on Ray actors, and replaces the whole group when part of it is lost."""

import itertools
from collections.abc import Callable

from dist_strme.errors import RunError
from dist_strme.launch import connection
from dist_strme.launch.contract import Driver, Resources


def run(driver: Driver, resources: Resources) -> None:
    def check_stop() -> None:
        if driver.stop_request() is not None:
            raise KeyboardInterrupt

    check_stop()
    with connection.connected(resources, check_stop):
        _supervise(driver, resources, check_stop)


def _supervise(driver: Driver, resources: Resources, check_stop: Callable[[], None]) -> None:
    # These import Ray, which must wait until the connection has set it up.
    from dist_strme.launch import crew, placement
    from dist_strme.launch.watch import Watch

    private = connection.is_private()
    plan = placement.plan(resources, private)
    for restarts in itertools.count():
        try:
            with (
                placement.reserved(plan, restarts == 0, resources.timeout, check_stop) as room,
                crew.started(driver, resources, room, private, check_stop) as members,
            ):
                Watch(members, driver, resources.timeout).until_done()
            return
        except crew.GroupLost as lost:
            check_stop()
            if restarts == resources.max_restarts:
                raise RunError(
                    f"{lost}. The run was restarted {restarts} times before, and max_restarts allows no more."
                ) from lost
            driver.restarting(str(lost))
