"""The numerical engine of fastfish: arrays in, arrays out.

fastfish imports only from this module, `compiler`, `integrate`, `longrun`, `graphs` and `latent`.
They may change at any time.
"""

from .arrays import Array, Column, Mask, PointArrays, joined, stack, take, typical_sizes
from .codes import Code
from .dense import restricted, solve_each
from .errors import InputError
from .root_finding import Linearisation, newton

__all__ = [
    "Array",
    "Code",
    "Column",
    "InputError",
    "Linearisation",
    "Mask",
    "PointArrays",
    "joined",
    "newton",
    "restricted",
    "solve_each",
    "stack",
    "take",
    "typical_sizes",
]
