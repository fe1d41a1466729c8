"""The numerical engine of fastfish: arrays in, arrays out.

It has four doors: this module, `compiler`, `integrate` and `longrun`. They may change in any release.
"""

from .arrays import Array, Column, Mask, PointArrays, joined, stack, take, typical_sizes
from .errors import InputError

__all__ = ["Array", "Column", "InputError", "Mask", "PointArrays", "joined", "stack", "take", "typical_sizes"]
