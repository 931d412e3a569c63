"""The package, installed outside the checkout. Its dependencies are borrowed, so nothing is downloaded."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from dist_strme.objectives.native.library import find

import dist_strme

ROOT = Path(__file__).parent.parent
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
WHERE = "import dist_strme.objectives.native.library as l; print(l.__file__, l.find() is not None)"


@pytest.fixture
def call(tmp_path):
    def call(*command, **variables):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    (tmp_path / "source").mkdir()
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    built = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "dist_strme", tmp_path / "source" / "dist_strme", ignore=built)
    call(sys.executable, "-m", "venv", "--without-pip", "env")
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    return call


def assert_trains(call, tmp_path, compiled, *options):
    shutil.rmtree(tmp_path / "source")
    path, found = call("env/bin/python", "-c", WHERE).split()
    assert (Path(path).is_relative_to(tmp_path / "env"), found) == (True, str(compiled))
    assert call("env/bin/dist-strme", "--version") == f"dist-strme {dist_strme.__version__}\n"
    summary = json.loads(call("env/bin/dist-strme", "train", "digits", "--json", *options))
    assert (summary["stop_reason"], summary["train_accuracy"] > 0.99) == ("converged", True)
    assert "<style>" in (tmp_path / summary["out"] / "report.html").read_text()
    return summary


def test_a_wheel_trains_on_workers(call, tmp_path):
    call(sys.executable, "-m", "pip", "wheel", *OFFLINE, "./source")
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "dist_strme/py.typed" in names
    assert any(name.endswith("/LICENSE") for name in names)
    call("env/bin/python", "-m", "pip", "install", "--ignore-installed", *OFFLINE, wheel)
    assert assert_trains(call, tmp_path, find() is not None, "--workers", "2")["workers"] == 2


def test_a_git_url_installs_and_trains_without_a_compiler(call, tmp_path):
    git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        call(*git, *arguments)
    url = f"git+{(tmp_path / 'source').as_uri()}"
    call("env/bin/python", "-m", "pip", "install", "--ignore-installed", *OFFLINE, url, CC="false")
    assert_trains(call, tmp_path, False)
