"""Writes reference.md from the docstrings. A test fails while the page is out of date."""

import inspect
import pydoc
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
SECTIONS = {
    "Training": "fit resume load Result Record",
    "Your own loop": "optim.STRME huggingface.STRMETrainer huggingface.with_strme lightning.AveragedWeights",
    "scikit-learn estimators": "STRMEClassifier STRMERegressor STRMEElasticNet STRMEGLM "
    "STRMEClassifierCV STRMEElasticNetCV STRMEGLMCV",
    "Parts of a method": "Curvature Step Outcome Progress",
    "Errors": "InputError RunError",
}
_OPENING = """# API reference

`python docs/write_reference.py` makes this page from the docstrings. The keywords that `**settings` stands
for are listed under [Commands and Python](usage.md#settings)."""


def page() -> str:
    parts, shown = [_OPENING], set[Any]()
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts.extend(_entry(f"dist_strme.{name}", shown))
    return "\n\n".join(parts) + "\n"


def _entry(name: str, shown: set[Any]) -> Iterator[str]:
    """A function, or a class with its documented members. An inherited member is described only once."""
    thing: Any = pydoc.locate(name)
    yield f"### {name}"
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        call = f"{thing.__name__}{_parameters(thing)}"
        yield f"```py\n{textwrap.fill(call, 110, subsequent_indent='    ', break_on_hyphens=False)}\n```"
    yield _markdown(thing.__doc__)
    for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        function: Any = member.fget if isinstance(member, property) else member
        ours = inspect.isfunction(function) and function.__module__.startswith("dist_strme")
        if ours and function.__doc__ and not key.startswith("_") and function not in shown:
            shown.add(function)
            parameters = "" if isinstance(member, property) else _parameters(function)
            yield f"**`{thing.__name__}.{key}{parameters}`**: {_markdown(function.__doc__)}"


def _parameters(function: Any) -> str:
    """The signature without its annotations and without ``self``."""
    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"]))


def _markdown(docstring: str) -> str:
    """Turn each of the sections Args, Attributes and Raises into a list."""
    text = inspect.cleandoc(docstring).replace("``", "`")
    text = re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\S[^:]*):", r"- `\1`:", text, flags=re.MULTILINE)
    return text.replace("\n        ", "\n  ").replace("Args:", "Arguments:")


if __name__ == "__main__":
    PAGE.write_text(page())
