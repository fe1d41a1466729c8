"""The public face of a model, and the built-in ones."""

from __future__ import annotations

import datetime
import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, quoted, unknown
from .._files.tables.frames import cell_text, is_frame, is_missing
from .._files.text import read_text
from .from_tables import with_tables
from .reader import MOST_BYTES_WITH_SERIES, read_spec, self_contained
from .spec import Spec

_BUILT_IN = Path(__file__).parent / "builtin"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def _is_table(value: Any) -> bool:
    """Returns whether a `file` entry holds a table, and is not a state or a parameter that is called `file`."""
    is_entry = isinstance(value, Mapping) and not all(
        isinstance(column, list) or np.ndim(column) for column in value.values()
    )
    return is_frame(value) and not is_entry


def _plain(value: Any, in_list: bool = False) -> Any:
    """Returns NumPy's and pandas's values as the types that TOML knows. A table in place of a `file` stays as it is."""
    if isinstance(value, Mapping):
        return {key: entry if key == "file" and _is_table(entry) else _plain(entry) for key, entry in value.items()}
    if in_list and is_missing(value):
        return math.nan
    if isinstance(value, np.datetime64 | datetime.date) or type(value).__name__ == "Period":
        return cell_text(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_plain(entry, in_list=True) for entry in value]
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, int) else value


class Model:
    """A checked model. Make one with `Model.load` or `Model.from_dict`.

    Attributes
    ----------
    name, description : str
    text : str
        The model as TOML, with the values of its series.
    parameters : tuple of str
        The names that can be set or swept, the `<state>_initial` names among them.
    states, outputs : tuple of str
        Those with indices are listed by their bare names.

    Examples
    --------
    >>> ff.Model.load("prawn")
    <fastfish.Model 'prawn': x1, x2, x3>
    """

    def __init__(self, _spec: Spec) -> None:
        self._spec = _spec

    @classmethod
    def load(cls, name_or_path: str | os.PathLike[str]) -> Model:
        """Reads a built-in model or a model file.

        Parameters
        ----------
        name_or_path : str or path
            A name that `models` lists, or a TOML file.

        Returns
        -------
        Model

        Examples
        --------
        >>> ff.Model.load("prawn").name
        'prawn'
        """
        if not isinstance(name_or_path, str | os.PathLike):
            raise InputError(f"a model is a name, a path or a Model, not {quoted(name_or_path)}")
        path = Path(name_or_path)
        if name_or_path in built_in_names():
            path = _BUILT_IN / f"{name_or_path}.toml"
        elif not os.path.exists(os.path.expanduser(path)):
            nearby = [str(other) for other in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
            raise unknown("model or file", str(name_or_path), [*built_in_names(), *nearby])
        text = read_text(path, MOST_BYTES_WITH_SERIES)
        try:
            return cls(read_spec(self_contained(text, path.expanduser().parent), path.stem))
        except InputError as error:
            raise InputError(f"{name_or_path}: {error}") from None

    @classmethod
    def from_dict(cls, definition: Mapping[str, Any]) -> Model:
        """Makes a model from a mapping.

        Parameters
        ----------
        definition : mapping
            With the structure of a model file. The files of its tables are found from the working
            folder, and a DataFrame can stand in place of one.

        Returns
        -------
        Model

        Examples
        --------
        >>> ff.Model.from_dict({"states": {"x": {"rate": "x*(1 - x)", "initial": 0.1}}}).parameters
        ('x_initial',)
        """
        import tomli_w

        try:
            document = _plain(definition)
            filled = with_tables(document, Path())
            has_tables = "indices" in filled or any(
                filled[key] != document[key] for key in ("series", "observations") if key in filled
            )
            text = tomli_w.dumps(filled, indent=0 if has_tables else 4)
            text.encode()
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"a model holds only text, numbers, true or false, lists and mappings: {error}") from None
        return cls(read_spec(text))

    @property
    def name(self) -> str:
        return self._spec.name

    @property
    def description(self) -> str:
        return self._spec.description

    @property
    def text(self) -> str:
        return self._spec.text

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self._spec.parameters)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._spec.states)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._spec.outputs)

    def __repr__(self) -> str:
        return f"<fastfish.Model {self.name!r}: {', '.join(self.states)}>"


ModelLike = Model | str | os.PathLike[str]


def spec_of(model: ModelLike) -> Spec:
    return (model if isinstance(model, Model) else Model.load(model))._spec


def models() -> dict[str, Model]:
    """The built-in models.

    Returns
    -------
    dict of str to Model

    Examples
    --------
    >>> ff.models()["prawn"].states
    ('x1', 'x2', 'x3')
    """
    return {name: Model.load(name) for name in built_in_names()}
