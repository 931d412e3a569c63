"""Every setting of a run, once: the flags, the keywords of ``fit`` and the keys of a TOML file."""

import codecs
import copy
import math
import numbers
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any

from dist_strme.errors import InputError, unknown_name

LOG_LINK = ("poisson", "gamma", "tweedie", "negative-binomial")
"""The losses for which a model's output is the logarithm of its prediction."""
LOSSES = ("auto", "logistic", "cross-entropy", "squared", *LOG_LINK, "model")
PER_FEATURE = {"penalty_factors": 1.0, "lower_bounds": -math.inf, "upper_bounds": math.inf}
"""The settings that have a number for each feature, with the number for a feature that they leave out."""
PLACES = ("model", "test", "out")
"""Keys of a settings file that are arguments of a run, and not its settings."""
HOOKS = ("radius_rule", "sample_rule", "curvature")
CODE = (*HOOKS, "batch_loss", "collate", "metrics")
"""The settings that are the user's own code, and so have no flag."""

LEAST_THETA = 1e-10
"""At this theta the negative binomial is the Poisson distribution for every practical purpose."""

MODEL, DATA, STOPPING, MACHINES, OUTPUT, METHOD = "Model", "Data", "Stopping", "Machines", "Output", "Method"


@dataclass(frozen=True)
class Spec:
    """How a setting is shown and checked. ``many`` is a list, written with commas on the command line."""

    group: str
    kind: type
    help: str
    least: float | None = None
    above: float | None = None
    below: float | None = None
    choices: tuple[str, ...] = ()
    many: bool = False


@dataclass(frozen=True)
class PathPlan:
    """What ``cv`` stands for in full. The estimators give it in place of a number of folds.

    Attributes:
        l1_ratio: A strength s is l1 = s·l1_ratio and l2 = s·(1 − l1_ratio). With None it is l1 if the
            settings have one, beside their l2, and else l2.
        strengths: Falling. By default there are ``count``, from the least that leaves no coefficient to
            ``span`` times that, which is 1e-3 with L1 and 1e-7 without.
        roles, rescale, class_weights: See ``trust_region.requests.Fold``; ``roles`` has a row for each fold.
    """

    folds: int
    l1_ratio: float | None = None
    strengths: tuple[float, ...] | None = None
    count: int = 100
    span: float | None = None
    roles: Any = None
    rescale: bool = True
    class_weights: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False)
class RowGroups:
    """``groups`` as a label for each row. Like the rows themselves, it is not stored with the settings."""

    labels: Any


def _setting(default: Any, group: str, kind: type, help: str, **limits: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(group, kind, help, **limits)})


# fmt: off
@dataclass(frozen=True)
class Settings:
    """A checked set of settings. None leaves a choice to the method or to the data."""

    hidden: tuple[int, ...] = _setting(
        (128, 64), MODEL, int, "Widths of the hidden layers of mlp.", least=1, many=True)
    activation: str = _setting(
        "relu", MODEL, str, "Of mlp and cnn.", choices=("relu", "sigmoid", "tanh", "gelu", "silu"))
    pretrained: bool | None = _setting(
        None, MODEL, bool, "Whether to load the model's weights. Default: for hf: names, not torchvision's.")
    lora: int | None = _setting(
        None, MODEL, int, "Train an adapter of this rank on all linear layers of an hf: model.", least=1)
    loss: Any = _setting(
        "auto", MODEL, str, "auto picks by the labels; model is what forward returns.", choices=LOSSES)
    l2: float | None = _setting(
        None, MODEL, float,
        "The objective is mean loss + (l2 / 2)·‖x‖². Default: 1e-4, but strme-kron takes less or none.",
        least=0)
    no_decay: tuple[str, ...] = _setting(
        (), MODEL, str, "Parameters that l2 and shrinkage leave alone: parts of names, as bias, or globs.",
        many=True)
    l1: float = _setting(0.0, MODEL, float, "Adds l1·‖x‖₁, which makes a linear model sparse.", least=0)
    power: float | None = _setting(
        None, MODEL, float, "Of the tweedie loss, from 1 (Poisson) to 2 (gamma).", least=1)
    theta: float | None = _setting(
        None, MODEL, float,
        "Of the negative-binomial loss, whose variance is mean + theta·mean². Default: estimated.",
        least=LEAST_THETA)
    penalty_factors: Any = _setting(
        None, MODEL, object,
        "Multiply a linear model's l1 and l2: a number for each column, or some by name, as age=0,zone=2.",
        many=True)
    lower_bounds: Any = _setting(
        None, MODEL, object,
        "Of a linear model's coefficients: one number for all, one for each column, or by name, as age=0.",
        many=True)
    upper_bounds: Any = _setting(None, MODEL, object, "See lower_bounds.", many=True)
    positive: bool = _setting(False, MODEL, bool, "Keep a linear model's coefficients at 0 or above.")
    cv: Any = _setting(
        None, MODEL, int, "Folds to cross-validate a linear model's l1 if that is given, else its l2.",
        least=2)
    intercept: bool = _setting(True, MODEL, bool, "Whether a linear model has one. It is not penalised.")
    method: str = _setting(
        "auto", MODEL, str, "auto is strme-newton for linear models and strme-kron for networks.")
    dtype: str = _setting(
        "auto", MODEL, str, "auto is float64 for linear models, else the model's own.",
        choices=("auto", "float32", "float64"))
    seed: int = _setting(
        0, MODEL, int, "Of the samples, the holdout and built-in models.", least=0, below=2**63)

    holdout: float = _setting(0.0, DATA, float, "Fraction of the rows kept for testing.", least=0, below=1)
    target: str | int | None = _setting(
        None, DATA, object, "Label column of a table, by name or number from 1. Default: the last.")
    drop: tuple[str | int, ...] = _setting(
        (), DATA, object, "Columns to leave out, by name or number from 1.", many=True)
    categorical: tuple[str | int, ...] = _setting(
        (), DATA, object, "Columns to one-hot encode as written, even numbers and case.", many=True)
    text: str | int | None = _setting(
        None, DATA, object, "Column of prose, by name or number from 1. Default: it is recognised.")
    max_length: int | None = _setting(
        None, DATA, int, "Most tokens in a row of an hf: model. Default: the model's, up to 1024.", least=2)
    stream_parts: int | None = _setting(
        None, DATA, int, "Divide a stream's shards into so many parts. Each worker reads only its own.",
        least=1)
    weight: str | int | None = _setting(None, DATA, object, "Column of a table that weights each row's loss.")
    offset: str | int | None = _setting(
        None, DATA, object, "Column that is added to a linear model's output, such as log exposure.")
    groups: Any = _setting(
        None, DATA, object, "Column whose rows of one value stay in one fold of cv. It is not a feature.")
    sheet: str | int | None = _setting(
        None, DATA, object, "Of a workbook, by name or number from 1. Default: the first with a table.")
    date_order: str | None = _setting(
        None, DATA, str, "Of day, month and year in dates such as 01/02/2024.", choices=("dmy", "mdy", "ymd"))
    format: str | None = _setting(None, DATA, str, "The file format, where it cannot be told.")
    header: bool | None = _setting(None, DATA, bool, "Whether a table's first row names its columns.")
    delimiter: str | None = _setting(None, DATA, str, "Between a table's cells.")
    decimal: str | None = _setting(None, DATA, str, "The decimal mark of a table.", choices=(".", ","))
    encoding: str | None = _setting(None, DATA, str, "Text encoding, such as cp1252.")
    index_base: int | None = _setting(None, DATA, int, "First feature index in LIBSVM.", least=0, below=2)

    passes: float | None = _setting(
        None, STOPPING, float,
        "Budget, in units of N row gradients. With no budget given: 1000 for linear models, which converge "
        "sooner, or 10,000 batches of adagrad and sdlbfgs; for networks 10, or enough for 300,000 rows, "
        "up to 100; for pretrained weights 3.", above=0)
    tol: float | None = _setting(None, STOPPING, float, "Convergence tolerance; see the method.", least=0)
    max_time: float | None = _setting(None, STOPPING, float, "Budget in training seconds.", above=0)
    max_iterations: int | None = _setting(None, STOPPING, int, "Budget in iterations.", least=1)
    max_rows: int | None = _setting(None, STOPPING, int, "Budget in row gradients.", least=1)
    patience: int | None = _setting(
        None, STOPPING, int,
        "Stop after this many monitored scores without a lower test loss, and return the best weights.",
        least=1)

    workers: int | None = _setting(
        None, MACHINES, int, "Ray actors. Default: one process, or the ranks of torchrun.", least=1)
    min_workers: int | None = _setting(
        None, MACHINES, int, "Start and go on with as few, and take more when they come.", least=1)
    address: str | None = _setting(None, MACHINES, str, "Of a Ray cluster. Default: a private local Ray.")
    device: str = _setting("auto", MACHINES, str, "auto uses GPUs if found.", choices=("auto", "cpu", "cuda"))
    precision: str = _setting(
        "auto", MACHINES, str, "Of a network. auto is float32, or bf16 for a frozen bfloat16 base.",
        choices=("auto", "float32", "tf32", "bf16"))
    compile: bool = _setting(False, MACHINES, bool, "Compute a network's gradient with torch.compile.")
    shard_weights: bool | None = _setting(
        None, MACHINES, bool, "Divide a network's weights among the ranks. Default: if they would not fit.")
    threads: int | None = _setting(None, MACHINES, int, "For each worker.", least=1)
    micro_batch: int | None = _setting(None, MACHINES, int, "Most rows that are evaluated at once.", least=1)
    timeout: float = _setting(300.0, MACHINES, float, "Seconds until a silent worker is lost.", above=0)
    max_restarts: int = _setting(3, MACHINES, int, "Times that lost workers are replaced.", least=0)

    checkpoint_every: float | None = _setting(
        None, OUTPUT, float,
        "Seconds between checkpoints. Default: 30, or more if they would take over 5% of the time.", least=0)
    monitor_every: float | None = _setting(
        None, OUTPUT, float,
        "Passes between evaluations on all rows; 0 for none. Default: as often as adds 10% to the time.",
        least=0)
    tensorboard: bool = _setting(False, OUTPUT, bool, "Write event files into the run folder.")
    track: tuple[str, ...] = _setting(
        (), OUTPUT, str, "Trackers that get every record.", choices=("wandb", "mlflow", "tensorboard"),
        many=True)

    mu0: float | None = _setting(None, METHOD, float, "First μ; STORM's δ0.", above=0)
    mu_max: float | None = _setting(None, METHOD, float, "Largest μ; STORM's δmax.", above=0)
    gamma: float | None = _setting(None, METHOD, float, "Factor by which μ changes.", above=1)
    eta1: float | None = _setting(None, METHOD, float, "Least ratio that accepts a step.", above=0, below=1)
    eta2: float | None = _setting(None, METHOD, float, "A step also needs ‖g‖ ≥ eta2·δ.", least=0)
    target_ratio: float | None = _setting(
        None, METHOD, float, "Has strme-kron steer μ to this ratio; higher is more cautious.",
        above=0, below=1)
    cooling: float | None = _setting(
        None, METHOD, float, "strme-kron's iterations until 1 − target_ratio has fallen by √2.", above=0)
    shrinkage: float | None = _setting(
        None, METHOD, float, "strme-kron's weight decay, as a share of each step. Default: 0 if l2 is given.",
        least=0)
    r1: float | None = _setting(None, METHOD, float, "The radius is μ^r1·‖g‖^r2.", above=0)
    r2: float | None = _setting(None, METHOD, float, "See r1.", least=0)
    b0: int | None = _setting(None, METHOD, int, "First sample size; the baselines' batch.", least=1)
    growth: str | None = _setting(
        None, METHOD, str,
        "t0·k + b0; that rounded to a few multiples of b0; the same with k counting only noisy steps; or "
        "b0·growth_factor^k.",
        choices=("linear", "stepwise", "measured", "exponential"))
    t0: float | None = _setting(None, METHOD, float, "Rows added an iteration.", least=0)
    growth_factor: float | None = _setting(None, METHOD, float, "Of exponential growth.", least=1)
    radius_floor: bool | None = _setting(None, METHOD, bool, "Whether a sample has at least 1/δ² rows.")
    max_batch: int | None = _setting(None, METHOD, int, "Largest sample. Default: all rows.", least=1)
    sharing: str | None = _setting(
        None, METHOD, str, "Which of g, f0 and fd share a sample.", choices=("all", "losses", "independent"))
    memory: int | None = _setting(
        None, METHOD, int, "Pairs kept by L-SR1 and SdLBFGS.", least=1, below=10_000)
    initial_curvature: str | None = _setting(
        None, METHOD, str, "B0 = τI of L-SR1: tau, or a quotient of the first pair.",
        choices=("constant", "sy/ss", "yy/sy"))
    tau: float | None = _setting(None, METHOD, float, "See initial_curvature.", above=0)
    curvature_dtype: str | None = _setting(
        None, METHOD, str, "Of strme-newton's Hessian. Default: float32 unless dtype is given.",
        choices=("float32", "float64"))
    step_size: float | None = _setting(None, METHOD, float, "Of adagrad and sdlbfgs.", above=0)
    step_decay: float | None = _setting(
        None, METHOD, float, "sdlbfgs steps by step_size/(k/step_decay + 1).", above=0)
    gamma_floor: float | None = _setting(None, METHOD, float, "Least γ of sdlbfgs.", above=0)
    warmup: float | None = _setting(None, METHOD, float, "Passes of SGD before the method.", least=0)
    warmup_step: float = _setting(0.5, METHOD, float, "Step size of the warm-up.", above=0)
    warmup_batch: int = _setting(128, METHOD, int, "Batch of the warm-up.", least=1)

    radius_rule: Any = None
    sample_rule: Any = None
    curvature: Any = None
    batch_loss: Any = None
    collate: Any = None
    metrics: Any = None
    # fmt: on

    def __post_init__(self) -> None:
        self._check(SPECS)

    def changed(self, **values: Any) -> "Settings":
        """As ``dataclasses.replace``, which would check every setting again."""
        settings = copy.copy(self)
        vars(settings).update(values)
        settings._check(values)
        return settings

    def with_defaults(self, defaults: Mapping[str, Any]) -> "Settings":
        """These values fill in the settings that are None. A given μ or bound on μ moves the other one."""
        missing = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        if "mu0" in missing and self.mu_max is not None:
            missing["mu0"] = min(missing["mu0"], self.mu_max)
        if "mu_max" in missing and self.mu0 is not None:
            missing["mu_max"] = max(missing["mu_max"], self.mu0)
        return self.changed(**missing)

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            (default, spec), value = SPECS[name], getattr(self, name)
            unchecked = (name == "loss" and callable(value)) or (name == "cv" and isinstance(value, PathPlan))
            if value is not default and not unchecked:
                left_open = value is None or (name == "shard_weights" and value == "auto")
                object.__setattr__(self, name, default if left_open else _checked(name, spec, value))
        if self.power is not None and self.power > 2:
            raise InputError(f"power must be at most 2, where the loss is convex, not {self.power:g}.")
        if self.mu0 is not None and self.mu_max is not None and self.mu0 > self.mu_max:
            raise InputError(f"mu0 ({self.mu0:g}) must not exceed mu_max ({self.mu_max:g}).")
        for name in ("radius_rule", "sample_rule", "batch_loss", "collate"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function, not {getattr(self, name)!r}.")
        if self.batch_loss is not None and self.loss not in ("auto", "model"):
            raise InputError("Give either loss or batch_loss, not both.")
        if self.metrics is not None and not (
            hasattr(self.metrics, "items")
            and all(isinstance(name, str) and callable(metric) for name, metric in self.metrics.items())
        ):
            raise InputError("metrics must be a dict of names and functions of (outputs, targets).")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from keywords or the keys of a file, where ``-`` may stand for ``_``."""
        known = {}
        for key, value in values.items():
            name = key.replace("-", "_")
            if name == "no_intercept":
                name, value = "intercept", not _checked(name, SPECS["intercept"][1], value)
            if name in ("lr", "learning_rate"):
                raise InputError(f"Leave out {key}: the trust region sets each step's length by itself.")
            if name == "weight_decay":
                raise InputError(
                    f"Leave out {key}. A new network has weight decay by default, which shrinkage sets. "
                    "To add a penalty to the loss instead, give l2. AdamW's value carries over to neither."
                )
            if name not in SPECS and name not in CODE:
                raise unknown_name("setting", key, [*SPECS, *CODE])
            known[name] = value
        return cls(**known)

    def to_json(self) -> dict[str, Any]:
        """The values, with the word ``custom`` for the user's code."""
        values = {name: getattr(self, name) for name in SPECS}
        values |= {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        values["cv"] = getattr(self.cv, "folds", self.cv)
        values["groups"] = self.group_column
        return values | dict.fromkeys(self.code(), CUSTOM)

    @property
    def group_column(self) -> str | int | None:
        return None if isinstance(self.groups, RowGroups) else self.groups

    def code(self) -> list[str]:
        """The names of the settings that hold the user's code."""
        hooks = [name for name in CODE if getattr(self, name) is not None]
        return [*hooks, "loss"] if callable(self.loss) else hooks


CUSTOM = "custom"
_FIELDS: tuple[Field[Any], ...] = fields(Settings)
SPECS: dict[str, tuple[Any, Spec]] = {f.name: (f.default, f.metadata["spec"]) for f in _FIELDS if f.metadata}
CHANGEABLE = tuple(name for name, (_, spec) in SPECS.items() if spec.group in (STOPPING, MACHINES, OUTPUT))
"""The settings that a resumed run may change."""
READING = ("format", "header", "delimiter", "decimal", "encoding", "index_base", "sheet", "date_order")
"""The settings that say how a file is written, and not what its columns mean."""


def checked_per_feature(name: str, value: Any) -> Any:
    """One number, a tuple of numbers, or a tuple of ``name=number``. Infinity is text, for JSON."""
    if isinstance(value, str) and ("," in value or "=" in value):
        value = [item.strip() for item in value.split(",") if item.strip()]
    elif hasattr(value, "items") and all(isinstance(key, str) for key, _ in value.items()):
        value = [f"{key}={_feature_number(name, item)}" for key, item in value.items()]
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        raise InputError(f"The keys of {name} must be the names of columns, as text.")
    if isinstance(value, str) or not isinstance(value, Iterable):
        return _feature_number(name, value)
    items = list(value)
    pairs = [item.rpartition("=") for item in items if isinstance(item, str) and "=" in item]
    if pairs and len(pairs) < len(items):
        raise InputError(f"{name} mixes name=number with plain numbers. Use one form.")
    named = tuple(f"{key.strip()}={_feature_number(name, item)}" for key, _, item in pairs)
    return named or tuple(_feature_number(name, item) for item in items)


def _feature_number(name: str, value: Any) -> float | str:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold one number for each feature, not {value!r}.") from None
    if name == "penalty_factors" and not 0 <= number < math.inf:
        raise InputError(f"penalty_factors must be finite and not negative, and one is {number:g}.")
    if not math.isfinite(number) and number != PER_FEATURE[name]:
        raise InputError(f"{name} cannot hold {number}. For no bound, give {PER_FEATURE[name]}.")
    return number if math.isfinite(number) else str(number)


def _checked(name: str, spec: Spec, value: Any) -> Any:
    if name in PER_FEATURE:
        return checked_per_feature(name, value)
    if name == "groups" and not isinstance(value, str | numbers.Integral):
        return value if isinstance(value, RowGroups) else RowGroups(value)
    if not spec.many:
        return _checked_one(name, spec, value)
    if isinstance(value, str):
        items: Any = [item.strip() for item in value.split(",") if item.strip()]
        if spec.kind is int:
            items = [int(item) if item.lstrip("-").isdecimal() else item for item in items]
    else:
        items = value if hasattr(value, "__iter__") else [value]
    return tuple(_checked_one(name, spec, item) for item in items)


def _checked_one(name: str, spec: Spec, value: Any) -> Any:
    if spec.kind in (int, float):
        return _checked_number(name, spec, value)
    if spec.kind is bool:
        if value not in (True, False):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return bool(value)
    if spec.kind is object:
        return int(value) if isinstance(value, numbers.Integral) else str(value)
    # torch.float64, numpy.float64 and torch.device("cpu") stand for their names.
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(getattr(value, "__name__", value))
    text = text.removeprefix("torch.")
    if spec.choices and text not in spec.choices:
        raise unknown_name(name, text, spec.choices)
    return text


def _checked_number(name: str, spec: Spec, value: Any) -> int | float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if spec.kind is int and value != math.floor(value):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = spec.kind(value)
    if spec.least is not None and number < spec.least:
        raise InputError(f"{name} must be at least {spec.least:g}, not {number:g}.")
    if spec.above is not None and number <= spec.above:
        raise InputError(f"{name} must be above {spec.above:g}, not {number:g}.")
    if spec.below is not None and number >= spec.below:
        raise InputError(f"{name} must be below {spec.below:g}, not {number:g}.")
    return number


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys of a TOML file, with ``_`` for ``-``. Tables only group them."""
    try:
        with open(path, "rb") as file:
            content = file.read()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"The settings file {path} is not valid TOML: {error}.") from error
    values: dict[str, Any] = {}
    for key, value in table.items():
        grouping = isinstance(value, dict) and key.replace("-", "_") not in PER_FEATURE
        for name, item in (value if grouping else {key: value}).items():
            name = name.replace("-", "_")
            if name == "no_intercept":
                name, item = "intercept", not _checked(name, SPECS["intercept"][1], item)
            if name in PLACES and not isinstance(item, str):
                raise InputError(f"In the settings file {path}, {name} must be text, not {item!r}.")
            if name in values:
                raise InputError(f"The settings file {path} sets {name} twice.")
            values[name] = item
    return values
