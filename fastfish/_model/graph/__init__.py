"""A model as statements on numbered rows. Each definition is computed once, and a formula serves all its elements."""

from .build import Graph, event_place, graph_of
from .lowering import RUN_TIME
from .statements import IN_SEASON, ON_TIME, Circle, Search, Statement
from .values import Binding, binding_of, check_delays
from .yearly_elements import YearlyElement
