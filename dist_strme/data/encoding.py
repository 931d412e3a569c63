"""How rows and labels become a model's inputs and targets. It is stored with the model."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from dist_strme.errors import InputError

# Version 2 adds prose. An encoding without any is written as version 1, which earlier releases read.
VERSION = 2
HASHES = 2**22
TASKS = ("classification", "regression", "counts", "raw")
ROLES = ("number", "category", "text", "target", "weight", "offset", "dropped")
KINDS = ("plain", "date", "image", "classes")

Role: TypeAlias = Literal["number", "category", "text", "target", "weight", "offset", "dropped"]
Label: TypeAlias = bool | int | float | str


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        mean: A number becomes (x - mean) / scale, and a missing one 0.
        categories: One feature each, in this order. The empty string stands for a missing value.
        verbatim: Whether values are taken as written: letter case tells them apart, and only an empty cell is
            missing. For a ``text`` column it means that ``--text`` named the column.
        kind: A ``date`` is a number of seconds since 1970. An ``image`` is a model's whole input. ``classes``
            marks a target that the file or data frame declares categorical.
        order: Of day, month and year in dates such as 01/02/2024: ``dmy``, ``mdy`` or ``ymd``.
        within: The name of the column of lists, if this is one position in them.
        hashes: Of the words and word pairs of a ``text``, in rising order. Each is one feature.
    """

    name: str
    role: Role
    mean: float = 0.0
    scale: float = 1.0
    categories: tuple[str, ...] = ()
    verbatim: bool = False
    kind: str = "plain"
    order: str | None = None
    within: str | None = None
    hashes: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        """The number of features that it becomes."""
        return 1 if self.role == "number" else len(self.categories or self.hashes)


@dataclass(frozen=True)
class Schema:
    """All columns of the training table, in its order.

    Attributes:
        named: Whether the names come from a header. Otherwise they are the columns' numbers, from 1.
        decimal: The training table's decimal mark. It is also used for later files whose mark is ambiguous.
    """

    columns: tuple[Column, ...]
    named: bool
    decimal: str = "."

    def having(self, *roles: Role) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def features(self) -> list[Column]:
        """The columns that the model sees, in the order of its features. Prose comes last."""
        return self.having("number", "category") + self.having("text")

    def fields(self) -> list[list[Column]]:
        """The columns, grouped as a file stores them: the positions in a list are one field."""
        return [list(group) for _, group in itertools.groupby(self.columns, lambda c: c.within or c.name)]

    def to_json(self) -> dict[str, Any]:
        columns = [vars(column) | {"categories": list(column.categories)} for column in self.columns]
        for column in columns:
            column["hashes"] = list(column["hashes"])
            for key, default in (("kind", "plain"), ("order", None), ("within", None), ("hashes", [])):
                if column[key] == default:
                    del column[key]
        return {"columns": columns, "named": self.named, "decimal": self.decimal}


@dataclass(frozen=True)
class Encoding:
    """Everything that was fitted to the training rows.

    Attributes:
        classes: The user's labels, sorted; a target is an index into them. None unless classifying.
        input_shape: Of one row. Empty where an item of a ``Dataset`` is not a single array.
        outputs: The number of classes, or of target columns.
        names: Of the columns of a data frame that was used as it is.
        index_base: Of a LIBSVM training file.
        layout: The columns, if the training data was a table.
        label_column: The index of the labels in a stored matrix that held them among its features.
        image_table: The columns of a table that held the images and their labels.
        legacy: It was fitted by release 0.1.0. Tables are then read as that release did, which skips no row
            of totals, adds no partition column, and tells ``1`` from ``1.0`` among categories.
    """

    task: str
    classes: list[Any] | None
    input_shape: tuple[int, ...]
    outputs: int
    names: tuple[str, ...] | None = None
    index_base: int | None = None
    layout: Schema | None = None
    label_column: int | None = None
    image_table: Schema | None = None
    legacy: bool = False

    @property
    def features(self) -> int:
        return math.prod(self.input_shape)

    @property
    def feature_names(self) -> list[str] | None:
        """The name of each feature: ``column=value`` for a category, and ``column#hash`` for a word."""
        if self.layout is None:
            return None if self.names is None else list(self.names)
        names = []
        for column in self.layout.features():
            values = [f"{column.name}={category}" for category in column.categories]
            values += [f"{column.name}#{number}" for number in column.hashes]
            names += [column.name] if column.role == "number" else values
        return names

    def to_json(self) -> dict[str, Any]:
        optional = {"legacy": False} if not self.legacy else {}
        images = {} if self.image_table is None else {"image_table": self.image_table.to_json()}
        return {
            "version": VERSION if self.layout is not None and self.layout.having("text") else 1,
            "task": self.task,
            "classes": None if self.classes is None else list(self.classes),
            "input_shape": list(self.input_shape),
            "outputs": self.outputs,
            "names": None if self.names is None else list(self.names),
            "index_base": self.index_base,
            "layout": None if self.layout is None else self.layout.to_json(),
            "label_column": self.label_column,
            **optional,
            **images,
        }

    @classmethod
    def from_json(cls, stored: Any) -> "Encoding":
        """The inverse of ``to_json``. Raises ``InputError`` for anything that it cannot have written."""
        version = _field(stored, "version", int)
        if version > VERSION:
            raise InputError(
                f"The stored encoding has version {version}, and this release reads up to {VERSION}. "
                "Upgrade dist-strme."
            )
        names = _items(stored, "names", str, optional=True)
        layout, images = (_field(stored, key, dict, optional=True) for key in ("layout", "image_table"))
        encoding = cls(
            task=_field(stored, "task", str),
            classes=_items(stored, "classes", bool, int, float, str, optional=True),
            input_shape=tuple(_items(stored, "input_shape", int)),
            outputs=_field(stored, "outputs", int),
            names=None if names is None else tuple(names),
            index_base=_field(stored, "index_base", int, optional=True),
            layout=None if layout is None else _layout(layout),
            label_column=_field(stored, "label_column", int, optional=True),
            image_table=None if images is None else _layout(images),
            legacy=_field(stored, "legacy", bool, optional=True) is not False,
        )
        encoding._validate()
        return encoding

    def _validate(self) -> None:
        _require(self.task in TASKS, "task")
        _require(self.outputs > 0, "outputs")
        _require(all(side > 0 for side in self.input_shape), "input_shape")
        _require(self.index_base in (None, 0, 1), "index_base")
        _require(0 <= (self.label_column or 0) <= self.features, "label_column")
        _require(self.names is None or len(self.names) == self.features, "names")
        _require((self.classes is not None) == (self.task == "classification"), "classes")
        if self.classes is not None:
            _require(len({isinstance(label, str) for label in self.classes}) == 1, "classes")
            _require(self.classes == sorted(set(self.classes)), "classes")
            _require(len(self.classes) == self.outputs, "classes")
        if self.layout is not None:
            _require(self.input_shape == (sum(column.width for column in self.layout.columns),), "columns")


def _layout(stored: dict[str, Any]) -> Schema:
    columns = tuple(_column(column) for column in _items(stored, "columns", dict))
    layout = Schema(columns, _field(stored, "named", bool), _field(stored, "decimal", str))
    _require(layout.decimal in (".", ","), "decimal")
    _require(all(len(layout.having(role)) <= 1 for role in ("target", "weight", "offset")), "columns")
    return layout


def _column(stored: dict[str, Any]) -> Column:
    column = Column(
        name=_field(stored, "name", str),
        role=_field(stored, "role", str),
        mean=_field(stored, "mean", int, float),
        scale=_field(stored, "scale", int, float),
        categories=tuple(_items(stored, "categories", str)),
        verbatim=_field(stored, "verbatim", bool),
        kind=_field(stored, "kind", str, optional=True) or "plain",
        order=_field(stored, "order", str, optional=True),
        within=_field(stored, "within", str, optional=True),
        hashes=tuple(_items(stored, "hashes", int, optional=True) or ()),
    )
    _require(column.kind in KINDS, "kind")
    _require(column.order in (None, "dmy", "mdy", "ymd"), "order")
    _require(column.role in ROLES, "role")
    _require(math.isfinite(column.mean), "mean")
    _require(0 < column.scale < math.inf, "scale")
    _require(bool(column.categories) == (column.role == "category"), "categories")
    _require(bool(column.hashes) == (column.role == "text"), "hashes")
    _require(all(low < high for low, high in itertools.pairwise((-1, *column.hashes, HASHES))), "hashes")
    return column


def _field(stored: Any, key: str, *kinds: type, optional: bool = False) -> Any:
    _require(isinstance(stored, dict), key)
    value = stored.get(key)
    _require(type(value) in kinds or (optional and value is None), key)
    return value


def _items(stored: Any, key: str, *kinds: type, optional: bool = False) -> Any:
    values = _field(stored, key, list, optional=optional)
    _require(all(type(value) in kinds for value in values or ()), key)
    return values


def _require(holds: bool, key: str) -> None:
    if not holds:
        raise InputError(f"The stored encoding is damaged: {key!r} is missing or not valid.")
