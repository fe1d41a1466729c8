"""Time stepping, and what is measured along the way."""

from .equations import ABSENT, LAYER, Equations, Flow, Kind
from .plain import PlainEquations
from .runs import Runs, Settings, Status
from .solve import integrate

__all__ = ["ABSENT", "Equations", "Flow", "Kind", "LAYER", "PlainEquations", "Runs", "Settings", "Status", "integrate"]
