"""The settings of each run of the check."""

from dataclasses import replace

from ...arrays import Array
from ..equations import LAYER
from ..runs import Settings
from .rules import CHECKPOINTS, FEW_CHECKPOINTS, GAP

# Error estimates mean little above this tolerance.
_LOOSEST = 1e-3
# At this tolerance, rounding is the larger error.
TIGHTEST = 2e-15
# Below this tolerance, rounding may already be the larger error.
ROUNDED = 1e-11
# Below this tolerance, the rounding of single precision costs more steps than it saves.
_TIGHTEST_IN_SINGLE = 2e-5
# The width over which thresholds are blended, above each tolerance. It differs between runs that are compared, so that
# its error shows. Each is a program of its own, and rounding allows no thinner one than the last.
_LAYERS = (2e-6, LAYER), (2e-9, 1e-8), (2e-12, 5e-10), (1e-14, 5e-11), (TIGHTEST, 2e-11), (0.0, 1e-11)


def layer_for(rtol: float) -> float:
    return next(layer for least, layer in _LAYERS if rtol > least)


def at_tolerance(settings: Settings, rtol: float, stride: float = 1.0) -> Settings:
    return replace(settings, rtol=rtol, layer=layer_for(rtol), stride=stride)


def first_run(settings: Settings) -> Settings:
    route = settings.route
    method = route.first_method or settings.method
    return replace(at_tolerance(settings, route.first_rtol or settings.rtol), method=method)


def _checking_run(settings: Settings, rtol: float) -> Settings:
    return replace(at_tolerance(settings, rtol), is_single=settings.route.is_single and rtol >= _TIGHTEST_IN_SINGLE)


def looser_run(settings: Settings) -> Settings:
    return _checking_run(settings, min(settings.rtol * GAP, _LOOSEST))


def middle_run(settings: Settings) -> Settings:
    """Returns the settings half way from the looser run to the usual first one."""
    return _checking_run(settings, (looser_run(settings).rtol * settings.rtol) ** 0.5)


def widest_gap(settings: Settings) -> float:
    """Returns the most that the first run can be credited with gaining on a looser one."""
    return max(looser_run(settings).rtol / first_run(settings).rtol, GAP)


def checkpoints(settings: Settings, closely: bool) -> Array:
    return settings.span * (CHECKPOINTS if closely else CHECKPOINTS[:FEW_CHECKPOINTS])
