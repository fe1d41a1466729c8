"""The best paths of controls, by an interior-point method on the stages of a model without noise."""

from .interior_point import Found, improved
from .passes import LEAST_DISCOUNT, Course, Lanes, Paths, Rules, newton_step, run_by_rules
from .problem import NEVER_BINDS, ControlProblem
