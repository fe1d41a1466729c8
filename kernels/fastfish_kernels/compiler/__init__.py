"""Turns arithmetic on SIMD lanes, with one point in each, into machine code.

The stages, in order: trace, schedule, emit, cache, load, program, pipeline. None imports a later one.
"""

from . import cache, elementary
from .formulas import Formulas
from .ops import EXACT, Op
from .pipeline import prepare_pipelines
from .program import cancel_flag
from .slopes import SLOPES
from .stages import is_shown, show
from .tables import StepFunction
from .target import host
from .trace import Value, lift, where
