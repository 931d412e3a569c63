"""A model named as ``file.py:factory``."""

import inspect
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from dist_strme.errors import InputError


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
