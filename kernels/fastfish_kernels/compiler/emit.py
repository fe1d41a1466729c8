"""Emitting: writes a listing as LLVM IR, one explicit vector instruction for each operation."""

from collections import Counter
from collections.abc import Mapping, Sequence

from .ops import Op
from .schedule import ACTIVE_ROW, HALT_ROW, Listing, Store, needed, scratch_rows
from .target import host

# A loop returns at least this often, so that the scheduler can see a request to cancel.
_ROUNDS_PER_CALL = 256

# With more values than this in a loop, registers are short.
_CROWDED = 16

_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
_COMPARISONS = {Op.LT: "olt", Op.LE: "ole", Op.EQ: "oeq", Op.NE: "une"}
_INTRINSICS = {Op.ABS: "fabs", Op.SQRT: "sqrt", Op.FLOOR: "floor", Op.RINT: "rint", Op.FMA: "fma"}
_BITWISE = {op: op.removeprefix("bits_") for op in Op if op.startswith("bits_")}


class _Function:
    def __init__(self, listing: Listing, declarations: set[str], routines: Mapping[Op, str]) -> None:
        self.routines = routines
        self.listing, self.nodes, self.declarations = listing, listing.nodes, declarations
        self.width = host().width
        self.parts = range(listing.vectors)
        self.lanes = self.width * listing.vectors
        self.real, self.whole, self.mask = (f"<{self.width} x {kind}>" for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.values: dict[int, list[str]] = {}
        self.rows: dict[int, int] = {}
        self.free_row = listing.scratch_row
        self.label("entry")

    def label(self, name: str) -> None:
        self.block = name
        self.lines.append(f"{name}:")

    def put(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def address(self, row: int, part: int = 0) -> str:
        return self.put(f"getelementptr {self.real}, ptr %block, i64 {row * len(self.parts) + part}")

    def load(self, row: int, part: int) -> str:
        # Where registers are short, a row is read again at each use and not copied to the stack.
        crowded = len(self.listing.carried) + len(self.listing.invariants) > _CROWDED
        load = "load volatile" if crowded else "load"
        return self.put(f"{load} {self.real}, ptr {self.address(row, part)}")

    def store(self, row: int, index: int) -> None:
        for part in self.parts:
            self.lines.append(f"store {self.real} {self.get(index, part)}, ptr {self.address(row, part)}")

    def get(self, index: int, part: int) -> str:
        op, _, constant = self.nodes[index]
        if op == Op.CONST:
            return "<" + ", ".join([f"double 0x{constant:016X}"] * self.width) + ">"
        return self.values[index][part] if index in self.values else self.load(self.rows[index], part)

    def intrinsic(self, name: str, *operands: str) -> str:
        callee = f"{self.real} @llvm.{name}.v{self.width}f64"
        self.declarations.add(f"declare {callee}({', '.join([self.real] * len(operands))})")
        return self.put(f"call {callee}({', '.join(f'{self.real} {x}' for x in operands)})")

    def any_lane(self, masks: list[str]) -> str:
        merged = masks[0]
        for mask in masks[1:]:
            merged = self.put(f"or {self.mask} {merged}, {mask}")
        bits = self.put(f"bitcast {self.mask} {merged} to i{self.width}")
        return self.put(f"icmp ne i{self.width} {bits}, 0")

    def select(self, mask: str, a: str, b: str) -> str:
        return self.put(f"select {self.mask} {mask}, {self.real} {a}, {self.real} {b}")

    def simple(self, op: Op, x: list[str]) -> str:
        if op in _ARITHMETIC:
            return self.put(f"{_ARITHMETIC[op]} {self.real} {x[0]}, {x[1]}")
        if op in _COMPARISONS:
            return self.put(f"fcmp {_COMPARISONS[op]} {self.real} {x[0]}, {x[1]}")
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], *x)
        if op in _BITWISE:
            a, b = (self.put(f"bitcast {self.real} {value} to {self.whole}") for value in x)
            result = self.put(f"{_BITWISE[op]} {self.whole} {a}, {b}")
            return self.put(f"bitcast {self.whole} {result} to {self.real}")
        if op in (Op.AND, Op.OR):
            return self.put(f"{op} {self.mask} {x[0]}, {x[1]}")
        if op == Op.NOT:
            return self.put(f"xor {self.mask} {x[0]}, <{', '.join(['i1 true'] * self.width)}>")
        if op == Op.SCALE:
            callee = f"{self.real} @llvm.x86.avx512.mask.scalef.pd.512"
            self.declarations.add(f"declare {callee}({self.real}, {self.real}, {self.real}, i8, i32)")
            return self.put(f"call {callee}({self.real} {x[0]}, {self.real} {x[1]}, {self.real} undef, i8 -1, i32 4)")
        if op == Op.NEG:
            return self.put(f"fneg {self.real} {x[0]}")
        if op in (Op.LESSER, Op.GREATER):
            return self.select(self.simple(Op.LT, x if op == Op.LESSER else x[::-1]), *x)
        assert op == Op.SELECT, op
        return self.select(*x)

    def fused(self, op: Op, operands: tuple[int, ...], side: int, part: int) -> str:
        a, b = (self.get(index, part) for index in self.nodes[operands[side]][1])
        c = self.get(operands[1 - side], part)
        if op == Op.SUB:
            a, c = (self.simple(Op.NEG, [a]), c) if side else (a, self.simple(Op.NEG, [c]))
        return self.intrinsic("fmuladd", a, b, c)

    def libm(self, name: str, operands: tuple[int, ...]) -> list[str]:
        """Lanes that a polynomial cannot serve are rare; they take a branch to the C library."""
        masks, fast, *arguments = ([self.get(index, part) for part in self.parts] for index in operands)
        tag, before = len(self.lines), self.block
        self.lines.append(f"br i1 {self.any_lane(masks)}, label %rare{tag}, label %join{tag}, !prof !0")
        self.label(f"rare{tag}")
        slow = []
        for part, x in enumerate(zip(*arguments)):
            exact = self.put(f"frem {self.real} {x[0]}, {x[1]}") if name == "fmod" else self.intrinsic(name, *x)
            slow.append(self.select(masks[part], exact, fast[part]))
        self.lines.append(f"br label %join{tag}")
        self.label(f"join{tag}")
        return [self.put(f"phi {self.real} [{a}, %{before}], [{b}, %rare{tag}]") for a, b in zip(fast, slow)]

    def gather(self, table: str, row: str) -> str:
        pointers = f"<{self.width} x ptr>"
        callee = f"{self.real} @llvm.masked.gather.v{self.width}f64.v{self.width}p0"
        self.declarations.add(f"@{table} = external global double")
        self.declarations.add(f"declare {callee}({pointers}, i32, {self.mask}, {self.real})")
        index = self.put(f"fptosi {self.real} {row} to {self.whole}")
        places = self.put(f"getelementptr double, ptr @{table}, {self.whole} {index}")
        everywhere = f"{self.mask} <{', '.join(['i1 true'] * self.width)}>"
        return self.put(f"call {callee}({pointers} {places}, i32 8, {everywhere}, {self.real} zeroinitializer)")

    def stream(self, op: Op, address: int, row: int) -> list[str]:
        first = self.put(f"extractelement {self.real} {self.get(address, 0)}, i32 0")
        start = self.put(f"inttoptr i64 {self.put(f'fptosi double {first} to i64')} to ptr")
        if op == Op.STREAM:
            offsets = (row * self.lanes + part * self.width for part in self.parts)
            places = [self.put(f"getelementptr double, ptr {start}, i64 {offset}") for offset in offsets]
            return [self.put(f"load {self.real}, ptr {place}, align 8") for place in places]
        value = self.put(f"load double, ptr {self.put(f'getelementptr double, ptr {start}, i64 {row}')}")
        one = self.put(f"insertelement {self.real} undef, double {value}, i32 0")
        spread = self.put(f"shufflevector {self.real} {one}, {self.real} undef, <{self.width} x i32> zeroinitializer")
        return [spread] * len(self.parts)

    def call_lu(self, op: Op, size: int, *rows: int) -> None:
        symbol = self.routines[op]
        self.declarations.add(f"declare void @{symbol}(i64, i64{', ptr' * len(rows)})")
        pointers = "".join(f", ptr {self.address(row)}" for row in rows)
        self.lines.append(f"call void @{symbol}(i64 {size}, i64 {self.lanes}{pointers})")

    def linear(self, index: int) -> None:
        op, operands, constant = node = self.nodes[index]
        self.rows[index] = first = self.free_row
        self.free_row += scratch_rows(node)
        if op == Op.FACTOR:
            size, places = constant
            self.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
            extent = f"i8 0, i64 {8 * size * size * self.lanes}, i1 false"
            self.lines.append(f"call void @llvm.memset.p0.i64(ptr {self.address(first)}, {extent})")
            for place, entry in zip(places, operands):
                self.store(first + place, entry)
            self.call_lu(Op.FACTOR, size, first)
        else:
            for place, entry in enumerate(operands[1:]):
                self.store(first + place, entry)
            self.call_lu(Op.SOLVE, len(operands) - 1, self.rows[operands[0]], first)

    def compute(self, roots: list[int]) -> None:
        order = needed(self.nodes, roots, [*self.values, *self.rows])
        uses = Counter([*roots, *(operand for index in order for operand in self.nodes[index][1])])
        products = {index for index in order if self.nodes[index][0] == Op.MUL and uses[index] == 1}
        fusions = {
            index: side
            for index in order
            if self.nodes[index][0] in (Op.ADD, Op.SUB)
            for side in (0, 1)
            if self.nodes[index][1][side] in products
        }
        absorbed = {self.nodes[index][1][side] for index, side in fusions.items()}
        for index in order:
            op, operands, constant = self.nodes[index]
            if op == Op.CONST or index in absorbed:
                continue
            if op in (Op.FACTOR, Op.SOLVE):
                self.linear(index)
            elif op == Op.ITEM:
                self.rows[index] = self.rows[operands[0]] + constant
            elif op == Op.LIBM:
                self.values[index] = self.libm(constant, operands)
            elif op == Op.GATHER:
                self.values[index] = [self.gather(constant, self.get(operands[0], part)) for part in self.parts]
            elif op in (Op.STREAM, Op.BROADCAST):
                self.values[index] = self.stream(op, operands[0], constant)
            elif index in fusions:
                self.values[index] = [self.fused(op, operands, fusions[index], part) for part in self.parts]
            else:
                self.values[index] = [self.simple(op, [self.get(i, p) for i in operands]) for p in self.parts]

    def store_all(self, stores: Sequence[Store]) -> None:
        self.compute([index for _, index in stores])
        for row, index in stores:
            self.store(row, index)

    def write_setup(self) -> None:
        self.rows = {index: row for row, index in self.listing.loads}
        self.store_all(self.listing.setup)

    def write_loop(self) -> None:
        """Takes `stride` steps at a time until an active lane halts."""
        carried = self.listing.carried
        self.rows = {index: row for row, index in self.listing.invariants}
        starts = {index: [self.load(row, part) for part in self.parts] for row, index, _ in carried}
        self.lines.append("br label %step")
        self.label("step")
        self.values = {index: [f"%c{index}_{part}" for part in self.parts] for _, index, _ in carried}
        phi_line = len(self.lines)
        self.lines.append("")
        self.compute([following for _, _, following in carried])
        nexts = {index: [self.get(following, p) for p in self.parts] for _, index, following in carried}
        self.lines += ["%left = sub i64 %todo, 1", "%more = icmp ne i64 %left, 0"]
        self.lines.append("br i1 %more, label %step, label %check")
        stepped = self.block

        self.label("check")
        self.values = dict(nexts)
        self.compute([halt := dict(self.listing.results)[HALT_ROW]])
        flags = [self.simple(Op.MUL, [self.get(halt, p), self.load(ACTIVE_ROW, p)]) for p in self.parts]
        halted = self.any_lane([self.simple(Op.NE, [flag, "zeroinitializer"]) for flag in flags])
        self.lines += ["%rounds = add i64 %round, 1", f"%due = icmp eq i64 %rounds, {_ROUNDS_PER_CALL}"]
        self.lines += [f"%leave = or i1 %due, {halted}", "br i1 %leave, label %done, label %step"]
        checked = self.block

        def phi(name: str, kind: str, start: str, within: str, after: str) -> str:
            return f"{name} = phi {kind} [{start}, %entry], [{within}, %{stepped}], [{after}, %{checked}]"

        phis = [
            phi("%todo", "i64", "%stride", "%left", "%stride"),
            phi("%round", "i64", "0", "%round", "%rounds"),
        ]
        for index, values in nexts.items():
            phis += [phi(f"%c{index}_{p}", self.real, starts[index][p], v, v) for p, v in enumerate(values)]
        self.lines[phi_line] = "\n".join(phis)
        self.label("done")
        self.store_all([*((row, index) for row, index, _ in carried), *self.listing.results])

    def text(self, name: str, result: str) -> str:
        body = "\n".join(self.lines)
        return f"define i64 @{name}(ptr noalias %block, i64 %stride) #0 {{\n{body}\nret i64 {result}\n}}"


def emit(listing: Listing, prefix: str, routines: Mapping[Op, str]) -> str:
    """Returns the IR of `<prefix>_setup` and, if values are carried, of `<prefix>_loop`, which returns its rounds.

    `routines` gives the symbols of the operations that are calls.
    """
    declarations: set[str] = set()
    setup = _Function(listing, declarations, routines)
    setup.write_setup()
    functions = [setup.text(f"{prefix}_setup", "0")]
    if listing.carried:
        loop = _Function(listing, declarations, routines)
        loop.write_loop()
        functions.append(loop.text(f"{prefix}_loop", "%rounds"))
    return "\n".join(
        [
            f'target triple = "{host().triple}"',
            *sorted(declarations),
            *functions,
            f'attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="{64 * host().width}" }}',
            '!0 = !{!"branch_weights", i32 1, i32 10000}',
        ]
    )
