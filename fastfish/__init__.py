"""Ensemble simulation of fishery models. The names here are the whole public interface.

Each is imported when it is first used, so that a command starts with no more than it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from ._bench.measure import bench as bench
    from ._errors import FastfishWarning as FastfishWarning
    from ._errors import InputError as InputError
    from ._model.model import Model as Model
    from ._model.model import models as models
    from ._plots.api import plot as plot
    from ._plots.report.page import report as report
    from ._results.opening import load as load
    from ._studies.branches.bifurcations import bifurcations as bifurcations
    from ._studies.control.control import control as control
    from ._studies.economics.optimize import optimize as optimize
    from ._studies.economics.yields import yields as yields
    from ._studies.equilibria import equilibria as equilibria
    from ._studies.fitting.fit import fit as fit
    from ._studies.planes.phase import phase as phase
    from ._studies.policy import best as best
    from ._studies.policy import tradeoff as tradeoff
    from ._studies.sobol import sobol as sobol
    from ._studies.sweep import simulate as simulate
    from ._studies.sweep import sweep as sweep

_MODULES = {
    "FastfishWarning": "_errors",
    "InputError": "_errors",
    "Model": "_model.model",
    "bench": "_bench.measure",
    "best": "_studies.policy",
    "bifurcations": "_studies.branches.bifurcations",
    "control": "_studies.control.control",
    "equilibria": "_studies.equilibria",
    "fit": "_studies.fitting.fit",
    "load": "_results.opening",
    "models": "_model.model",
    "optimize": "_studies.economics.optimize",
    "phase": "_studies.planes.phase",
    "plot": "_plots.api",
    "report": "_plots.report.page",
    "simulate": "_studies.sweep",
    "sobol": "_studies.sobol",
    "sweep": "_studies.sweep",
    "tradeoff": "_studies.policy",
    "yields": "_studies.economics.yields",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
