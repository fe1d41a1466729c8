"""The axes of a sweep and its division into chunks. The full grid is never built."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column

from .._errors import InputError, quoted
from .._model.parameters import check_bounds, check_constants, constant_values, parameter_name
from .._model.spec import Spec
from .._options.values import read_values

MOST_AXES = 24


@dataclass(frozen=True)
class Axis:
    """A swept parameter; or the rows of a table, which set several."""

    name: str
    columns: dict[str, Array]
    size: int
    labels: dict[str, Array] = field(default_factory=dict)

    def part(self, rows: slice) -> "Axis":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Axis(self.name, columns, len(range(self.size)[rows]))


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    fixed: dict[str, float]
    ranged: tuple[str, ...] = ()  # parameters whose values a study chooses itself, within ranges

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def swept(self) -> list[str]:
        return [*(name for axis in self.axes for name in axis.columns), *self.ranged]

    def part(self, region: tuple[slice, ...]) -> "Grid":
        return Grid(tuple(axis.part(rows) for axis, rows in zip(self.axes, region)), self.fixed)

    def columns(self, indices: tuple[Array, ...] | None = None) -> dict[str, Column]:
        """Returns the values of the given parameters at every point, or at the points with these indices."""
        columns: dict[str, Column] = dict(self.fixed)
        for k, axis in enumerate(self.axes):
            before, after = math.prod(self.shape[:k]), math.prod(self.shape[k + 1 :])
            for name, values in axis.columns.items():
                columns[name] = values[indices[k]] if indices else np.tile(np.repeat(values, after), before)
        return columns

    def sample(self, size: int) -> tuple[dict[str, Column], int]:
        """Returns the given parameters at about so many points, corners among them; and the number of points."""
        if self.size <= size:
            return self.columns(), self.size
        random = np.random.default_rng(0)
        ends = random.integers(0, 2, (len(self.shape), size // 4))
        ends = np.pad(ends, [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)])
        chosen = [np.append(end * (n - 1), random.integers(0, n, size - len(end))) for n, end in zip(self.shape, ends)]
        indices = tuple(np.unique(chosen, axis=1))
        return self.columns(indices), len(indices[0])

    def shared_values(self, spec: Spec, drawn: Collection[str] = ()) -> dict[str, float]:
        """Returns the parameters that are the same at all points, and in all their replicates."""
        return constant_values(spec, self.fixed, [*self.swept, *drawn])


def as_mapping(values: Any) -> Mapping[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"the values must be a mapping such as {{'tax': [0, 0.2]}}, not {quoted(values)}")
    return values or {}


def make_grid(
    spec: Spec, values: Mapping[str, Any] | None, table: Axis | None = None, ranged: Collection[str] = ()
) -> Grid:
    axes, fixed = [table] if table else [], {}
    for key, given in as_mapping(values).items():
        name = parameter_name(spec, key)
        if name in fixed or any(axis.name == name for axis in axes[bool(table) :]):
            raise InputError(f"{name} is given twice")
        if table and name in table.columns:
            raise InputError(f"{name} is given both as a column of the points and as a value")
        if name in ranged:
            raise InputError(f"{name} is given both as a range and as a value")
        value = read_values(name, given)
        check_bounds(spec, name, value)
        if isinstance(value, np.ndarray):
            axes.append(Axis(name, {name: value}, len(value)))
        else:
            fixed[name] = value
    if len(axes) > MOST_AXES:
        raise InputError(f"{len(axes)} axes is too many; the limit is {MOST_AXES}. Use a table of points.")
    grid = Grid(tuple(axes), fixed, tuple(ranged))
    check_constants(spec, fixed, grid.swept)
    return grid


@dataclass(frozen=True)
class Chunks:
    """Boxes of equal shape, but for those at the far edges. They are also the chunks of the file."""

    whole: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of_at_most(cls, points: int, whole: tuple[int, ...]) -> "Chunks":
        shape: list[int] = []
        for size in reversed(whole):
            pieces = -(-size // max(points // math.prod(shape), 1))
            shape.insert(0, -(-size // pieces))
        return cls(whole, tuple(shape))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // length) for size, length in zip(self.whole, self.shape))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def region(self, index: int) -> tuple[slice, ...]:
        position = map(int, np.unravel_index(index, self.counts)) if self.whole else ()
        return tuple(slice(k * n, min((k + 1) * n, size)) for k, n, size in zip(position, self.shape, self.whole))
