"""Writes single LLVM instructions on vectors. `emit` decides which, and in what order."""

import enum
import math
import struct
from collections.abc import Sequence

import numpy as np

from .ops import Op
from .target import host

_LEAST_SINGLE = 2.0**-149
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_TINY = 1e-36
# A constant that has been read stays in its register for so many lines.
_REUSE = 6
_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
COMPARISONS = {Op.LT: "olt", Op.LE: "ole", Op.EQ: "oeq", Op.NE: "une"}
_INTRINSICS = {Op.ABS: "fabs", Op.SQRT: "sqrt", Op.FLOOR: "floor", Op.RINT: "rint", Op.FMA: "fma"}
_BITWISE = {op: op.removeprefix("bits_") for op in Op if op.startswith("bits_")}


def _as_single(number: float) -> float:
    """Returns the nearest single. A number beyond their range stands for "tiny" or "huge", and goes on doing so."""
    size = abs(number)
    if 0 < size < _LEAST_SINGLE or _LARGEST_SINGLE < size < math.inf:
        number = math.copysign(_TINY if size < 1 else 1 / _TINY, number)
    return float(np.float32(number))


class Form(enum.StrEnum):
    """How a value is held in registers, by LLVM's name for one element."""

    DOUBLE = "double"
    SINGLE = "float"
    MASK = "i1"
    ADDRESS = "ptr"  # one for all lanes


class Instructions:
    """The text of one function. Methods take the names of registers, and return that of the result.

    A vector has `width` lanes. LLVM splits one that is wider than the CPU's.
    """

    def __init__(self, width: int, declarations: set[str]) -> None:
        self.width = width
        self.declarations = declarations
        self.lines: list[str] = []
        self.types = {form: self.vector_of(form) for form in Form} | {Form.ADDRESS: "ptr"}
        self._constants: dict[tuple[int, Form], int] = {}  # their places in the function's table
        self._last_read: dict[tuple[int, Form, str], tuple[str, int]] = {}  # of each: its register, and its last line
        self.label("entry")

    def function(self, name: str, arguments: str, result: str) -> str:
        """Returns the whole function, after its table of constants."""
        types = f"<{{{', '.join(self.types[form] for _, form in self._constants)}}}>"
        members = ", ".join(f"{self.types[form]} {self.constant(bits, form)}" for bits, form in self._constants)
        table = [f"@{name}_table = private constant {types} <{{{members}}}>, align 64"]
        # If LLVM knew the table's address, it would spend a register on that of each constant.
        table.append(f"@{name}_address = private global ptr @{name}_table")
        start = [self.lines[0], *[f"%constants = load volatile ptr, ptr @{name}_address"] * bool(self._constants)]
        lines = [f"define i64 @{name}({arguments}) #0 {{", *start, *self.lines[1:], f"ret i64 {result}", "}"]
        return "\n".join(table * bool(self._constants) + lines)

    def vector_of(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def label(self, name: str) -> None:
        self.block = name
        self.lines.append(f"{name}:")

    def put(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _in_all_lanes(self, element: str) -> str:
        return "<" + ", ".join([element] * self.width) + ">"

    def constant(self, bits: int, form: Form) -> str:
        if form == Form.SINGLE:  # LLVM writes a single as the double that equals it
            (bits,) = struct.unpack("<Q", struct.pack("<d", _as_single(*struct.unpack("<d", struct.pack("<Q", bits)))))
        return self._in_all_lanes(f"{form} 0x{bits:016X}")

    def read_constant(self, bits: int, form: Form) -> str:
        """Returns a constant from the function's table. Uses that follow each other closely share one read."""
        register, line = self._last_read.get(key := (bits, form, self.block), ("", -_REUSE))
        if len(self.lines) - line >= _REUSE:
            if (bits, form) not in self._constants:
                self._constants[bits, form] = sum(2 - (other == Form.SINGLE) for _, other in self._constants)
            place = self.offset("%constants", self.types[Form.SINGLE], self._constants[bits, form])
            register = self.put(f"load volatile {self.types[form]}, ptr {place}, align 8")
        self._last_read[key] = register, len(self.lines)
        return register

    def shuffled(self, kind: str, a: str, b: str, lanes: Sequence[int]) -> str:
        chosen = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.put(f"shufflevector {kind} {a}, {kind} {b}, <{len(lanes)} x i32> <{chosen}>")

    def spread(self, scalar: str, form: Form = Form.DOUBLE) -> str:
        first = self.put(f"insertelement {self.types[form]} undef, {form} {scalar}, i32 0")
        return self.shuffled(self.types[form], first, "undef", [0] * self.width)

    def converted(self, value: str, held: Form, wanted: Form) -> str:
        if held == Form.ADDRESS:
            return self.spread(self.put(f"sitofp i64 {self.put(f'ptrtoint ptr {value} to i64')} to double"))
        if wanted == Form.ADDRESS:
            first = self.put(f"extractelement {self.types[held]} {value}, i32 0")
            return self.put(f"inttoptr i64 {self.put(f'fptosi double {first} to i64')} to ptr")
        conversion = "fptrunc" if wanted == Form.SINGLE else "fpext"
        return self.put(f"{conversion} {self.types[held]} {value} to {self.types[wanted]}")

    def intrinsic(self, name: str, form: Form, *operands: str) -> str:
        kind = self.types[form]
        callee = f"{kind} @llvm.{name}.v{self.width}f{32 if form == Form.SINGLE else 64}"
        self.declarations.add(f"declare {callee}({', '.join([kind] * len(operands))})")
        return self.put(f"call {callee}({', '.join(f'{kind} {x}' for x in operands)})")

    def any_lane(self, masks: Sequence[str]) -> str:
        merged = masks[0]
        for mask in masks[1:]:
            merged = self.simple(Op.OR, Form.MASK, [merged, mask])
        bits = self.put(f"bitcast {self.types[Form.MASK]} {merged} to i{self.width}")
        return self.put(f"icmp ne i{self.width} {bits}, 0")

    def _scaled(self, mantissa: str, power: str) -> str:
        """Uses an instruction of AVX-512, which takes just one hardware vector."""
        kind = "<8 x double>"
        callee = f"{kind} @llvm.x86.avx512.mask.scalef.pd.512"
        self.declarations.add(f"declare {callee}({kind}, {kind}, {kind}, i8, i32)")

        def scaled(a: str, b: str) -> str:
            return self.put(f"call {callee}({kind} {a}, {kind} {b}, {kind} undef, i8 -1, i32 4)")

        if self.width == host().width:
            return scaled(mantissa, power)
        low, high = (
            scaled(*(self.shuffled(self.types[Form.DOUBLE], value, "undef", half) for value in (mantissa, power)))
            for half in (range(8), range(8, 16))
        )
        return self.shuffled(kind, low, high, range(16))

    def simple(self, op: Op, form: Form, x: Sequence[str]) -> str:
        """Writes an operation that works lane by lane, on operands of this form. A choice takes its mask first."""
        kind = self.types[form]
        if op in _ARITHMETIC:
            return self.put(f"{_ARITHMETIC[op]} {kind} {x[0]}, {x[1]}")
        if op in COMPARISONS:
            return self.put(f"fcmp {COMPARISONS[op]} {kind} {x[0]}, {x[1]}")
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], form, *x)
        if op in _BITWISE:
            whole = self.vector_of("i32" if form == Form.SINGLE else "i64")
            a, b = (self.put(f"bitcast {kind} {value} to {whole}") for value in x)
            return self.put(f"bitcast {whole} {self.put(f'{_BITWISE[op]} {whole} {a}, {b}')} to {kind}")
        if op in (Op.AND, Op.OR):
            return self.put(f"{op} {kind} {x[0]}, {x[1]}")
        if op == Op.NOT:
            return self.put(f"xor {kind} {x[0]}, {self._in_all_lanes('i1 true')}")
        if op == Op.SCALE:
            return self._scaled(*x)
        if op == Op.NEG:
            return self.put(f"fneg {kind} {x[0]}")
        if op in (Op.LESSER, Op.GREATER):
            return self.simple(Op.SELECT, form, [self.simple(Op.LT, form, x if op == Op.LESSER else x[::-1]), *x])
        if op in (Op.SINGLE, Op.DOUBLE):  # the operand has been converted already
            return x[0]
        assert op == Op.SELECT, op
        return self.put(f"select {self.types[Form.MASK]} {x[0]}, {kind} {x[1]}, {kind} {x[2]}")

    def gather(self, table: str, row: str) -> str:
        real = self.types[Form.DOUBLE]
        mask = self.types[Form.MASK]
        whole = self.vector_of("i64")
        pointers = self.vector_of("ptr")
        callee = f"{real} @llvm.masked.gather.v{self.width}f64.v{self.width}p0"
        self.declarations.add(f"@{table} = external global double")
        self.declarations.add(f"declare {callee}({pointers}, i32, {mask}, {real})")
        index = self.put(f"fptosi {real} {row} to {whole}")
        places = self.put(f"getelementptr double, ptr @{table}, {whole} {index}")
        everywhere = f"{mask} {self._in_all_lanes('i1 true')}"
        return self.put(f"call {callee}({pointers} {places}, i32 8, {everywhere}, {real} zeroinitializer)")

    def offset(self, address: str, element: str, count: int) -> str:
        return self.put(f"getelementptr {element}, ptr {address}, i64 {count}")
