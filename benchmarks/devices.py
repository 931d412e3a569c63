"""The ``--device`` option of every benchmark, and a clock that waits for the GPU."""

import argparse
import platform
import time

import torch

from dist_strme.launch import machine


def add_option(parser: argparse.ArgumentParser, default: str = "cpu") -> None:
    def available(name: str) -> str:
        if name == "cuda" and not torch.cuda.is_available():
            raise argparse.ArgumentTypeError("torch finds no GPU here. Pass --device cpu.")
        return name

    parser.add_argument(
        "--device",
        type=available,
        choices=("cpu", "cuda"),
        default=default,
        help=f"Where all contestants run. Default: {default}.",
    )


def now() -> float:
    """Return the time in seconds, once the GPU has done all the work that is queued."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def described(device: str) -> str:
    """Name the hardware and torch's version, which every published figure needs."""
    hardware = f"{machine.cores()} {platform.machine()} cores"
    if device == "cuda":
        hardware = f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()} and {hardware}"
    return f"{hardware}, with torch {torch.__version__}"
