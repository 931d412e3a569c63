"""A private Ray whose temporary folder is a small file system, in namespaces of its own."""

import subprocess
import sys

import pytest

from tests.launch.machines import NO_NAMESPACES, can_make_namespaces
from tests.launch.scripted import PATIENCE

SCRIPT = """
import contextlib, os
from dist_strme.errors import RunError
from dist_strme.launch.ray import connection

def fill():
    with contextlib.suppress(OSError), open("/mnt/filling", "ab", 0) as file:
        while True:
            file.write(bytes(4096))

# First the folder fills up while Ray starts, and then it is full from the beginning.
for attempt in range(2):
    try:
        with connection.private(1, check_stop=fill):
            pass
    except RunError as error:
        print(error, os.listdir("/mnt"))
"""


@pytest.mark.root
def test_a_full_temporary_folder_ends_the_start_and_is_named():
    if not can_make_namespaces():
        pytest.skip(NO_NAMESPACES)
    setup = 'ip link set lo up && mount -t tmpfs -o size=8m none /mnt && TMPDIR=/mnt exec "$@"'
    command = ["unshare", "--net", "--mount", "sh", "-c", setup, "sh", sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert len(said := done.stdout.splitlines()) == 2, done.stderr
    assert all("/mnt has too little space" in line and line.endswith("['filling']") for line in said)
