"""Ensemble simulation of fishery models. The names here are the whole public interface."""

from ._analysis.bifurcations import bifurcations
from ._analysis.equilibria import equilibria
from ._analysis.optimize import optimize
from ._analysis.policy import best, tradeoff
from ._analysis.sobol import sobol
from ._analysis.yields import yields
from ._bench.measure import bench
from ._engine.api import simulate, sweep
from ._errors import FastfishWarning, InputError
from ._model.model import Model, models
from ._plots.api import plot
from ._plots.report import report
from ._version import __version__ as __version__

__all__ = [
    "FastfishWarning",
    "InputError",
    "Model",
    "bench",
    "best",
    "bifurcations",
    "equilibria",
    "models",
    "optimize",
    "plot",
    "report",
    "simulate",
    "sobol",
    "sweep",
    "tradeoff",
    "yields",
]
