"""Turns the table of settings into flags, and shows them in groups."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from dist_strme.settings import SPECS

Command = TypeVar("Command", bound=Callable[..., Any])

# The settings that most runs need. The help shows them first, with the command's own options.
_COMMON = ("loss", "l2", "holdout", "target", "passes", "workers")


class GroupedHelp(TyperCommand):
    """Typer groups options only when rich draws the help, which is slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Common options": []}
        for parameter in self.get_params(ctx):
            own = "Arguments" if parameter.param_type_name == "argument" else "Common options"
            if record := parameter.get_help_record(ctx):
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or own, []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records)


def with_settings(names: Iterable[str], defaults: bool = True) -> Callable[[Command], Command]:
    """Give a command that takes ``**settings`` a flag for each name. A flag left out arrives as None."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        flags = [_flag(name, defaults) for name in names]
        command.__signature__ = signature.replace(parameters=[*own, *flags])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
        return command

    return decorate


def given(settings: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given. One that takes a list may be repeated."""
    values = {name: value for name, value in settings.items() if value is not None and value != []}
    return {name: ",".join(value) if isinstance(value, list) else value for name, value in values.items()}


def _flag(name: str, show_default: bool) -> inspect.Parameter:
    default, spec = SPECS[name]
    flag = name.replace("_", "-")
    kind: Any = list[str] if spec.many else str if spec.kind is object else spec.kind
    text = f"{spec.help} One of: {', '.join(spec.choices)}." if spec.choices else spec.help
    if show_default and default not in (None, (), "auto") and spec.kind is not bool:
        text += f" Default: {','.join(map(str, default)) if spec.many else default}."
    declaration = f"--{flag}/--no-{flag}" if spec.kind is bool else f"--{flag}"
    group = None if name in _COMMON else spec.group
    option = typer.Option(declaration, help=text, show_default=False, rich_help_panel=group)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
