"""The numerical engine of fastfish: arrays in, arrays out.

fastfish imports only from this module, `compiler`, `integrate`, `longrun`, `graphs` and `latent`.
They may change at any time.
"""

from .arrays import Array, Column, Mask, PointArrays, joined, parts_of, stack, take, take_named, typical_sizes
from .codes import Code
from .dense import restricted, solve_each
from .errors import InputError
from .root_finding import Linearisation, newton
from .times import TYPED_SLACK, clearance, slack, whole_periods
