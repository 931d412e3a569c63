"""Keeps two modules importable by the names that they had when they were released."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_NAMES = {
    # The manual showed this one, for checking that the C kernels are built.
    "dist_strme.objectives.native.library": "dist_strme.native",
    # Pickles of cross-validated estimators name this one.
    "dist_strme.optimize.newton.path": "dist_strme.linear.newton.path",
}


class MovedModules(MetaPathFinder, Loader):
    """The packages above an old name are empty."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:  # type: ignore[override]
        is_old = name != __package__ and any(f"{old}.".startswith(f"{name}.") for old in _NEW_NAMES)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _NEW_NAMES:
            sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])
