"""Which model a run trains: the user's module, a function that makes one, or a name."""

import inspect
import os
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dist_strme.data import Encoding
from dist_strme.data.seeding import generators_restored
from dist_strme.errors import InputError, unknown_name
from dist_strme.models import builtin
from dist_strme.models.sharding import outline_of
from dist_strme.settings import CUSTOM, Settings

_OWN = ("linear", "mlp", "cnn")


@dataclass(frozen=True)
class Blueprint:
    """
    Attributes:
        name: What the run folder records: a built-in name, ``hf:NAME``, ``file.py:factory``, or ``custom``.
        module: The user's own, which is trained in place. A plain ``nn.Linear`` has the name ``linear``.
        load: Makes ``module`` again, so that a worker need not be sent its weights.
    """

    name: str
    module: nn.Module | None = None
    factory: Callable[..., Any] | None = None
    load: Callable[[], nn.Module] | None = None

    @classmethod
    def of(cls, model: Any) -> "Blueprint":
        """This runs the file of a ``file.py:factory``, so never give it a name that a run folder holds."""
        if isinstance(model, nn.Module):
            return cls("linear" if _is_plain_linear(model) else CUSTOM, module=model)
        if callable(model):
            return cls(CUSTOM, factory=model)
        if not isinstance(model, str | os.PathLike):
            raise InputError(
                f"model must be a torch.nn.Module or a name, not {type(model).__name__}. "
                "A function that makes a module will do too."
            )
        name = os.fspath(model)
        return cls(name, factory=import_factory(name)) if is_factory(name) else cls.built_in(name)

    @classmethod
    def built_in(cls, name: str) -> "Blueprint":
        if (
            not name.startswith("hf:")
            and name not in _OWN
            and name not in (others := builtin.torchvision_names())
        ):
            raise unknown_name("model", name, [*_OWN, *others])
        return cls(name)

    @property
    def is_users(self) -> bool:
        return self.module is not None or self.factory is not None

    @property
    def is_torchvision(self) -> bool:
        return not (self.is_users or self.name in _OWN or self.name.startswith("hf:"))

    def for_worker(self, rank: int) -> "Blueprint":
        """Of a model that can be loaded again, rank 0 is sent only ``load``, and the others only shapes."""
        if self.load is None or self.module is None:
            return self
        return replace(self, module=outline_of(self.module) if rank else None)

    def loaded(self) -> "Blueprint":
        return self if self.load is None or self.module is not None else replace(self, module=self.load())

    def is_linear(self, settings: Settings) -> bool:
        """Whether it is fitted in closed form. Otherwise even a linear layer goes through autograd."""
        named = not callable(settings.loss) and settings.loss != "model" and settings.batch_loss is None
        return self.name == "linear" and named and settings.method != "strme-kron"

    def outputs(self, loss: Any, encoding: Encoding) -> int:
        if self.name == "linear" and isinstance(self.module, nn.Linear):
            return self.module.out_features
        return 1 if loss == "logistic" and encoding.classes is not None else encoding.outputs

    def build(self, settings: Settings, encoding: Encoding, outputs: int) -> nn.Module:
        """The user's module, or a new one that is the same on every rank."""
        if self.module is not None:
            return self.module
        if self.name == "linear":
            dtype = torch.float32 if settings.dtype == "float32" else torch.float64
            return builtin.Linear(encoding.features, outputs, settings.intercept, dtype=dtype)
        shape = tuple(encoding.input_shape)
        with generators_restored():
            torch.default_generator.manual_seed(settings.seed)
            if self.factory is not None:
                label = getattr(self.factory, "__name__", "A factory") if self.name == CUSTOM else self.name
                known = {"input_shape": shape, "features": encoding.features, "outputs": outputs}
                return call_factory(self.factory, label, **known)
            if self.name == "mlp":
                return builtin.mlp(encoding.features, settings.hidden, outputs, settings.activation)
            if self.name == "cnn":
                return builtin.cnn(shape, outputs, settings.activation)
            return builtin.torchvision_model(self.name, shape, outputs, bool(settings.pretrained))


def _is_plain_linear(module: nn.Module) -> bool:
    hooked = module._forward_hooks or module._forward_pre_hooks
    trainable = all(parameter.requires_grad for parameter in module.parameters())
    return type(module) in (nn.Linear, builtin.Linear) and trainable and not hooked


def is_factory(name: str) -> bool:
    return ".py:" in name or name.endswith(".py")


def import_factory(name: str) -> Callable[..., Any]:
    """Run the file and find the function. Its module stays unregistered, so that it is pickled by value."""
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py") or not attribute:
        raise InputError(f"Name the function that makes the model, as in {name.rstrip(':')}:build.")
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"The model file {file} does not exist.")
    module = types.ModuleType("_dist_strme_model_file")
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(f"The model file {file} failed: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[module.__name__]
    factory = getattr(module, attribute, None)
    if not callable(factory):
        raise InputError(f"The model file {file} has no function or class named {attribute}.")
    return factory


def call_factory(factory: Callable[..., Any], name: str, **known: Any) -> nn.Module:
    """Call it with those of ``known`` that it names as parameters."""
    parameters = inspect.signature(factory).parameters
    for parameter in parameters.values():
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.name not in known and parameter.default is parameter.empty and not variadic:
            raise InputError(f"{name} needs {parameter.name!r}. A factory may take only: {', '.join(known)}.")
    model = factory(**{key: value for key, value in known.items() if key in parameters})
    if not isinstance(model, nn.Module):
        raise InputError(f"{name} must return a torch.nn.Module, not {type(model).__name__}.")
    return model
