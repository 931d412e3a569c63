from tests.trust_region.conftest import one_thread  # noqa: F401
