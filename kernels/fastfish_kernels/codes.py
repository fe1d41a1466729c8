"""Named whole numbers that arrays hold, such as the status of each run."""

import enum


class _CodeType(enum.EnumType):
    # NumPy probes an operand's type for special attributes, and drops any exception that this raises. In Python 3.11,
    # an enum answers in Python code, where a Ctrl-C can land and be lost. This answers in C.
    __getattr__ = type.__getattribute__


class Code(enum.IntEnum, metaclass=_CodeType):
    pass
