import pytest

from dist_strme import native


@pytest.fixture
def remove_compiler(monkeypatch):
    def remove():
        monkeypatch.setattr(native, "_INTERFACE_VERSION", -1)
        native.find.cache_clear()
        assert native.find() is None

    yield remove
    native.find.cache_clear()
