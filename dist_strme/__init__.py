"""Train PyTorch models with stochastic trust-region methods, on one process or many."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from dist_strme.errors import InputError, RunError
from dist_strme.moved import MovedModules
from dist_strme.version import __version__

if TYPE_CHECKING:
    from dist_strme.api import fit, load, resume
    from dist_strme.estimators.classifier import STRMEClassifier
    from dist_strme.estimators.glm import STRMEGLM
    from dist_strme.estimators.regressor import STRMEElasticNet, STRMERegressor
    from dist_strme.estimators.validated import STRMEGLMCV, STRMEClassifierCV, STRMEElasticNetCV
    from dist_strme.record import Record
    from dist_strme.result import Result
    from dist_strme.trust_region.curvature import Curvature, Outcome, Step
    from dist_strme.trust_region.sampling import Progress

sys.meta_path.append(MovedModules())

# Imported on first use, so that the command's help does not wait for torch.
_HOMES = {
    "fit": "api",
    "load": "api",
    "resume": "api",
    "STRMEClassifier": "estimators.classifier",
    "STRMEClassifierCV": "estimators.validated",
    "STRMEElasticNet": "estimators.regressor",
    "STRMEElasticNetCV": "estimators.validated",
    "STRMEGLM": "estimators.glm",
    "STRMEGLMCV": "estimators.validated",
    "STRMERegressor": "estimators.regressor",
    "Curvature": "trust_region.curvature",
    "Outcome": "trust_region.curvature",
    "Step": "trust_region.curvature",
    "Progress": "trust_region.sampling",
    "Record": "record",
    "Result": "result",
}

__all__ = [
    "STRMEGLM",
    "STRMEGLMCV",
    "Curvature",
    "InputError",
    "Outcome",
    "Progress",
    "Record",
    "Result",
    "RunError",
    "STRMEClassifier",
    "STRMEClassifierCV",
    "STRMEElasticNet",
    "STRMEElasticNetCV",
    "STRMERegressor",
    "Step",
    "__version__",
    "fit",
    "load",
    "resume",
]


def __getattr__(name: str) -> Any:
    if name in ("optim", "huggingface", "lightning"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
