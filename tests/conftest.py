import gc
import os
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

from dist_strme import native

pytest_plugins = ["tests.ray_fixtures", "tests.stores"]
CHILDREN = str(Path(__file__).with_name("children"))

# Tests talk only to loopback.
os.environ.update(
    HF_HUB_DISABLE_TELEMETRY="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    WANDB_ERROR_REPORTING="false",
    WANDB_MODE="offline",
)

# Child processes find children/sitecustomize.py through PYTHONPATH, and Ray's workers through sys.path.
sys.path.append(CHILDREN)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), CHILDREN]))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def seed_everything():
    """Another DIST_STRME_TEST_SEED shows the tests that pass by the luck of their random numbers."""
    seed = int(os.environ.get("DIST_STRME_TEST_SEED", "0"))
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


def pytest_collection_modifyitems(items):
    """The files that start many processes go first, so that parallel test processes end together."""
    items.sort(
        key=lambda item: not item.nodeid.startswith(("tests/test_", "tests/launch/", "tests/training/"))
    )


def pytest_collectstart():
    """For what a module draws when it is imported."""
    seed_everything()


def pytest_collection_finish():
    """The imported packages stay, so the garbage collector need not go over them again and again."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """For a test's fixtures. The test itself is seeded again, since shared ones are made only once."""
    seed_everything()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    seed_everything()


@pytest.fixture(scope="session")
def real_data():
    """The folder of the large public data sets."""
    folder = os.environ.get("DIST_STRME_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DIST_STRME_DATA does not name the folder of real data sets")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def pretrained():
    """Downloads the small text encoder of the README and the examples."""
    from transformers import AutoModel

    try:
        AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    except OSError as error:
        pytest.skip(f"the Hugging Face Hub cannot be reached: {error}")


def pytest_make_parametrize_id(val, argname):
    """An archive holds the time at which it was made, and each process of xdist must find the same names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def remove_compiler(monkeypatch):
    def remove():
        monkeypatch.setattr(native, "_INTERFACE_VERSION", -1)
        native.find.cache_clear()
        assert native.find() is None

    yield remove
    native.find.cache_clear()
