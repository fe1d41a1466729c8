"""Reads the variables of a saved fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.spec import Spec
from .._model.words import name_in_fit
from .._xarray import xr

TESTS = ("bias", "autocorrelation", "normality")


class SavedFit:
    """Reads a fit's variables by the names that they have in a model without such names of its own.

    A fit from before format version 6 may have no paths and no tests.
    """

    def __init__(self, dataset: xr.Dataset, spec: Spec) -> None:
        self.dataset, self.spec = dataset, spec
        self.names, self.series = (list(map(str, self[key])) for key in ("name", "series"))
        self.has_draws = name_in_fit(spec, "draw") in dataset.dims
        self.has_tests = name_in_fit(spec, f"{TESTS[0]}_p") in dataset
        self.has_standard_errors = name_in_fit(spec, "interval_method") in dataset
        self.is_state_space = "nll_error" in dataset.attrs
        self.n_peels = int(dataset.attrs.get("peels", 0))
        self.paths = self._owned("path")
        self.plain_paths = [name for name in self.paths if name not in spec.names.variables]

    def __getitem__(self, name: str) -> Any:
        return self.dataset[name_in_fit(self.spec, name)].values

    def _owned(self, kind: str) -> dict[str, str]:
        variables = self.dataset.variables.items()
        return {one.attrs[f"{kind}_of"]: str(name) for name, one in variables if f"{kind}_of" in one.attrs}

    def of(self, kind: str, name: str) -> Any:
        """Returns the "path", "low_path", "high_path", "last", "peel" or "rho" of a state, an output or an element."""
        if name in (owned := self._owned(kind)):
            return self.dataset[owned[name]].values
        whole, element = self.spec.names.owner(name) or (name, 0)
        place: Any = (..., *np.unravel_index(element, self.spec.names.shape(whole)))
        return self.dataset[owned[whole]].values[place]

    def path_named(self, key: str) -> str | None:
        """Returns the state, the output or the element that a name such as B, path_B or N[2] stands for."""
        spellings = [key, *(name + key[len(saved) :] for name, saved in self.paths.items() if key.startswith(saved))]
        names = map(self.spec.names.canonical, spellings)
        return next((name for name in names if self.spec.declaration_of(name) in self.paths), None)
