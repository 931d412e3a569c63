"""The errors that the package raises on purpose."""

import difflib
import re
from collections.abc import Iterable

HIDDEN = "<hidden>"
_URL = re.compile(r"\b\w{1,16}://\S+")
_PASSWORD = re.compile(r"(://[^/:@]*:)[^/]*@|(https?://)[^/:@]+@")
_SIGNATURE = re.compile(
    r"([?&][\w.-]*(?:sig|token|key|secret|pass|cred|auth|code|jwt)[\w.-]*=)[^&\"']*", re.I
)


def without_secrets(text: str) -> str:
    """The text, with the passwords, tokens and signatures in its URLs hidden."""

    def hide(url: re.Match[str]) -> str:
        bare = url[0].rstrip(".,:;)")
        hidden = _SIGNATURE.sub(rf"\1{HIDDEN}", _PASSWORD.sub(rf"\1\2{HIDDEN}@", bare))
        return hidden + url[0][len(bare) :]

    return _URL.sub(hide, text)


class _Error(Exception):
    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(_Error, ValueError):
    """Bad data or settings; the command exits with code 2. The message names the cause and the cure."""


class RunError(_Error, RuntimeError):
    """A run with good input could not finish; the command exits with code 1."""


# What the paper and other libraries call things. By spelling, each is nearest to something unrelated.
_SYNONYMS = {
    "batch_size": "b0",
    "delta0": "mu0",
    "delta_max": "mu_max",
    "epochs": "passes",
    "max_iter": "max_iterations",
    "random_state": "seed",
    "strme-2st": "strme-dogleg",
    "storm-2st": "storm-dogleg",
    "mse": "squared",
}


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name outside ``valid``, with the nearest valid one."""
    names = sorted(valid)
    meant = _SYNONYMS.get(str(name).lower())
    nearest = [meant] if meant in names else difflib.get_close_matches(str(name).lower(), names, 1, 0.0)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f" The choices are: {', '.join(names)}." if len(names) <= 16 else ""
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")
