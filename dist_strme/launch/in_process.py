"""Runs the only rank in the launching process."""

from typing import Any

import torch

from dist_strme.group import Group
from dist_strme.launch import machine
from dist_strme.launch.contract import Driver, Resources


class DirectChannel:
    """The channel of a rank 0 that shares the driver's thread."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver

    def send(self, event: Any) -> None:
        self._driver.receive(event)

    def wait(self) -> None:
        """Every event was received as it was sent."""

    def stop_request(self) -> str | None:
        return self._driver.stop_request()


def run(driver: Driver, resources: Resources) -> None:
    on_gpu = machine.gpus_for(1, resources.device) > 0
    device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
    with machine.threads(resources.threads):
        driver.program(0, 1)(Group(device=device), DirectChannel(driver))
