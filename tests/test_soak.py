"""The short form of ``scripts/soak``. One of its runs trains from and to S3, and is killed and resumed."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.stores import MOTO, NO_MOTO


@pytest.mark.skipif(not MOTO.exists(), reason=NO_MOTO)
def test_one_fault_of_each_kind_changes_no_bit_of_the_result():
    command = [sys.executable, "-m", "tests.soak", "--faults", "8", "--parts", "rows"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    [remote] = (line for line in done.stdout.splitlines() if "on S3" in line)
    assert "All 8 faults passed" in done.stdout and "'driver'" in remote
