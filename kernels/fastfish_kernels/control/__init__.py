"""The best paths of controls, by an interior-point method on the stages of a model without noise."""

from .interior_point import GROSS_ERROR, Found, improved
from .passes import run_by_rules, slopes_along
from .paths import Course, Lanes, Paths
from .problem import NEVER_BINDS, ControlProblem
