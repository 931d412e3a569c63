"""Describes what a program may rely on. Run on a released commit, it prints that release's record."""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import typer.main

import dist_strme
from dist_strme.cli.main import app
from dist_strme.settings import HOOKS, SPECS


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Of each public function and class, and of the public methods that the package defines."""
    found = {}
    for name in dist_strme.__all__:
        value = getattr(dist_strme, name)
        if callable(value) and not (isinstance(value, type) and issubclass(value, Exception)):
            found[name] = parameters(value)
        for key, method in inspect.getmembers(value, inspect.isfunction) if isinstance(value, type) else ():
            if not key.startswith("_") and method.__module__.startswith("dist_strme"):
                found[f"{name}.{key}"] = parameters(method)
    return found


def flags():
    return {
        name: sorted(flag for option in command.params for flag in (*option.opts, *option.secondary_opts))
        for name, command in typer.main.get_command(app).commands.items()
    }


def public(value):
    return sorted(name for name in dir(value) if not name.startswith("_"))


def names():
    """The keys of the JSON files, and the attributes that a user's hooks are shown."""
    seen = {"__all__": sorted(dist_strme.__all__), "settings": sorted([*SPECS, *HOOKS])}

    class Watching(dist_strme.Curvature):
        def solve(self, gradient, radius):
            return dist_strme.Step(gradient * (-radius / gradient.norm()), radius * gradient.norm())

        def update(self, outcome, accepted):
            seen["outcome"] = [field.name for field in dataclasses.fields(outcome)]

    def sample_rule(progress):
        seen["progress"] = public(progress)
        return 64

    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        hooks = {"curvature": Watching(), "sample_rule": sample_rule}
        result = dist_strme.fit("linear", "breast-cancer", max_iterations=2, out=run, **hooks)
        manifest = json.loads((run / "run.json").read_text())
        seen["history.jsonl"] = sorted(json.loads((run / "history.jsonl").read_text().splitlines()[0]))
    seen["run.json"] = sorted(manifest)
    seen["run.json settings"] = sorted(manifest["settings"])
    seen["summary"] = sorted(result.summary)
    seen["phase_seconds"] = sorted(result.phase_seconds)
    seen["result"] = public(result)
    return seen


if __name__ == "__main__":
    print(json.dumps({"signatures": signatures(), "flags": flags(), "names": names()}, indent=1))
