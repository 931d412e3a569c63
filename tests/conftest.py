import os
from pathlib import Path

import pytest
from hypothesis import settings

from dist_strme import native

pytest_plugins = ["tests.ray_fixtures", "tests.stores"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
