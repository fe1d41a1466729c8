"""Emitting: writes a listing as LLVM IR, one explicit vector instruction for each operation."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from .instructions import COMPARISONS, Form, Instructions
from .ops import MASK_OPS, Op
from .order import interleaved
from .schedule import ACTIVE_ROW, HALT_ROW, Listing, Store, needed, scratch_rows, single_nodes
from .target import host

# A loop returns at least this often, so that the scheduler can see a request to cancel.
_ROUNDS_PER_CALL = 256
# With more values than this in a loop, registers are short.
_CROWDED = 16
# Whether a round can end early is looked at once in so many steps, which must be a power of two.
_STEPS_BETWEEN_LOOKS = 32
_FOR_ALL_PARTS = (Op.FACTOR, Op.SOLVE, Op.ITEM, Op.LIBM)
_READS_AT_ADDRESS = (Op.STREAM, Op.SINGLE_STREAM, Op.BROADCAST, Op.ADVANCE)


class FunctionWriter:
    """Writes one function of a program.

    A row is made of `parts`, which are vectors. `values` has the registers of each node that is at hand, by form and
    part. Other nodes are read from their `rows`, which always hold doubles.
    """

    def __init__(self, listing: Listing, declarations: set[str], routines: Mapping[Op, str]) -> None:
        self.listing = listing
        self.nodes = listing.nodes
        self.routines = routines
        self.code = Instructions(host().width * listing.widening, declarations)
        self.real = self.code.types[Form.DOUBLE]
        self.alignment = 8 * host().width
        self.parts = range(listing.vectors)
        self.lanes = self.code.width * listing.vectors
        self.singles = single_nodes(self.nodes)
        self.values: dict[int, dict[Form, dict[int, str]]] = {}
        self.rows: dict[int, int] = {}
        self.free_row = listing.scratch_row
        # Where registers are short, a row or a constant is read again at each use and not copied to the stack.
        self.is_crowded = len(listing.carried) + len(listing.invariants) > _CROWDED

    def form_of(self, index: int) -> Form:
        op = self.nodes[index][0]
        if op in MASK_OPS:
            return Form.MASK
        if op == Op.ADVANCE:
            return Form.ADDRESS
        return Form.SINGLE if index in self.singles else Form.DOUBLE

    def operand_form(self, index: int) -> Form:
        """Returns the form in which a node takes its operands, other than masks."""
        op, operands, _ = self.nodes[index]
        if op in COMPARISONS:
            return Form.DOUBLE if self.singles.isdisjoint(operands) else Form.SINGLE
        return Form.ADDRESS if op in _READS_AT_ADDRESS else self.form_of(index)

    def address(self, row: int, part: int = 0) -> str:
        return self.code.offset("%block", self.real, row * len(self.parts) + part)

    def load(self, row: int, part: int, form: Form = Form.DOUBLE) -> str:
        load = "load volatile" if self.is_crowded else "load"
        value = self.code.put(f"{load} {self.real}, ptr {self.address(row, part)}, align {self.alignment}")
        return value if form == Form.DOUBLE else self.code.converted(value, Form.DOUBLE, form)

    def store(self, row: int, index: int) -> None:
        for part in self.parts:
            value = self.get(index, part)
            self.code.lines.append(f"store {self.real} {value}, ptr {self.address(row, part)}, align {self.alignment}")

    def get(self, index: int, part: int, form: Form = Form.DOUBLE) -> str:
        """Returns one part of a node, in this form unless it is a mask."""
        op, _, constant = self.nodes[index]
        if op == Op.CONST:
            return (self.code.read_constant if self.is_crowded and constant else self.code.constant)(constant, form)
        if op in MASK_OPS:
            return self.values[index][Form.MASK][part]
        forms = self.values.get(index, {})
        if part in forms.get(form, ()):
            return forms[form][part]
        if index in self.rows:
            return self.load(self.rows[index], part, form)
        held, parts = next(iter(forms.items()))
        forms.setdefault(form, {})[part] = converted = self.code.converted(parts[part], held, form)
        return converted

    def fused(self, index: int, side: int, part: int) -> str:
        """Writes a sum or difference, and the product that is its operand on this side, as one instruction."""
        op, operands, _ = self.nodes[index]
        form = self.form_of(index)
        a, b = (self.get(factor, part, form) for factor in self.nodes[operands[side]][1])
        c = self.get(operands[1 - side], part, form)
        if op == Op.SUB and side:
            a = self.code.simple(Op.NEG, form, [a])
        elif op == Op.SUB:
            c = self.code.simple(Op.NEG, form, [c])
        return self.code.intrinsic("fmuladd", form, a, b, c)

    def libm(self, name: str, operands: tuple[int, ...]) -> list[str]:
        """Lanes that a polynomial cannot serve are rare; they take a branch to the C library."""
        code = self.code
        masks, fast, *arguments = ([self.get(index, part) for part in self.parts] for index in operands)
        tag = len(code.lines)
        before = code.block
        code.lines.append(f"br i1 {code.any_lane(masks)}, label %rare{tag}, label %join{tag}, !prof !0")
        code.label(f"rare{tag}")
        slow = []
        for part, x in enumerate(zip(*arguments)):
            is_remainder = name == "fmod"
            exact = (
                code.put(f"frem {self.real} {x[0]}, {x[1]}") if is_remainder else code.intrinsic(name, Form.DOUBLE, *x)
            )
            slow.append(code.simple(Op.SELECT, Form.DOUBLE, [masks[part], exact, fast[part]]))
        code.lines.append(f"br label %join{tag}")
        code.label(f"join{tag}")
        return [code.put(f"phi {self.real} [{a}, %{before}], [{b}, %rare{tag}]") for a, b in zip(fast, slow)]

    def at_address(self, index: int, part: int) -> str:
        code = self.code
        op, (address,), constant = self.nodes[index]
        start = self.get(address, 0, Form.ADDRESS)
        if op == Op.ADVANCE:
            shared_bytes, bytes_for_each_lane = constant
            return code.offset(start, "i8", shared_bytes + bytes_for_each_lane * self.lanes)
        if op == Op.BROADCAST:
            number = code.put(f"load double, ptr {code.offset(start, 'double', constant)}")
            return code.spread(number)
        form = self.form_of(index)
        place = code.offset(start, form, constant * self.lanes + part * code.width)
        return code.put(f"load {code.types[form]}, ptr {place}, align 4")

    def call_lu(self, op: Op, size: int, *rows: int) -> None:
        symbol = self.routines[op]
        self.code.declarations.add(f"declare void @{symbol}(i64, i64{', ptr' * len(rows)})")
        pointers = "".join(f", ptr {self.address(row)}" for row in rows)
        self.code.lines.append(f"call void @{symbol}(i64 {size}, i64 {self.lanes}{pointers})")

    def linear(self, index: int) -> None:
        op, operands, constant = node = self.nodes[index]
        self.rows[index] = first = self.free_row
        self.free_row += scratch_rows(node)
        if op == Op.FACTOR:
            size, places = constant
            self.code.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
            extent = f"i8 0, i64 {8 * size * size * self.lanes}, i1 false"
            self.code.lines.append(f"call void @llvm.memset.p0.i64(ptr {self.address(first)}, {extent})")
            for place, entry in zip(places, operands):
                self.store(first + place, entry)
            self.call_lu(Op.FACTOR, size, first)
        else:
            for place, entry in enumerate(operands[1:]):
                self.store(first + place, entry)
            self.call_lu(Op.SOLVE, len(operands) - 1, self.rows[operands[0]], first)

    def write_for_all_parts(self, index: int) -> None:
        op, operands, constant = self.nodes[index]
        if op in (Op.FACTOR, Op.SOLVE):
            self.linear(index)
        elif op == Op.ITEM:
            self.rows[index] = self.rows[operands[0]] + constant
        else:
            self.values[index] = {Form.DOUBLE: dict(enumerate(self.libm(constant, operands)))}

    def write_part(self, index: int, part: int, fused_side: int | None) -> None:
        op, operands, constant = self.nodes[index]
        if op == Op.GATHER:
            register = self.code.gather(constant, self.get(operands[0], part))
        elif op in _READS_AT_ADDRESS:
            register = self.at_address(index, part)
        elif fused_side is not None:
            register = self.fused(index, fused_side, part)
        else:
            form = self.operand_form(index)
            register = self.code.simple(op, form, [self.get(operand, part, form) for operand in operands])
        self.values.setdefault(index, {self.form_of(index): {}})[self.form_of(index)][part] = register

    def fusions(self, order: list[int], roots: list[int]) -> dict[int, int]:
        """Returns the sums and differences that alone use a product of their own precision, with its side."""
        uses = Counter([*roots, *(operand for index in order for operand in self.nodes[index][1])])
        products = {index for index in order if self.nodes[index][0] == Op.MUL and uses[index] == 1}
        return {
            index: side
            for index in order
            if self.nodes[index][0] in (Op.ADD, Op.SUB)
            for side, operand in enumerate(self.nodes[index][1])
            if operand in products and (operand in self.singles) == (index in self.singles)
        }

    def compute(self, roots: list[int], is_reordered: bool = False) -> None:
        order = needed(self.nodes, roots, [*self.values, *self.rows])
        fusions = self.fusions(order, roots)
        reads = {index: self.nodes[index][1] for index in order if self.nodes[index][0] != Op.CONST}
        for index, side in fusions.items():
            reads[index] += reads.pop(reads[index][side])
        order = interleaved(self.nodes, reads) if is_reordered else list(reads)
        for is_joint, run in itertools.groupby(order, lambda index: self.nodes[index][0] in _FOR_ALL_PARTS):
            if is_joint:
                for index in run:
                    self.write_for_all_parts(index)
                continue
            while turn := list(itertools.islice(run, self.listing.turn_length)):
                for part, index in itertools.product(self.parts, turn):
                    self.write_part(index, part, fusions.get(index))

    def store_all(self, stores: Sequence[Store]) -> None:
        self.compute([index for _, index in stores])
        for row, index in stores:
            self.store(row, index)

    def write_setup(self) -> None:
        self.rows = {index: row for row, index in self.listing.loads}
        self.store_all(self.listing.setup)

    def convert_invariants(self) -> None:
        """Converts, once for all steps, the invariants that single-precision arithmetic reads."""
        readers = (index for index in self.listing.step_nodes if self.operand_form(index) == Form.SINGLE)
        read = {operand for index in readers for operand in self.nodes[index][1]}
        for row, index in self.listing.invariants:
            if index in read:
                self.values[index] = {Form.SINGLE: {part: self.load(row, part, Form.SINGLE) for part in self.parts}}

    def write_end_of_step(self) -> list[str]:
        """Goes on to the next step, or to the check at the end of a round. Returns the blocks that lead to a step."""
        code = self.code
        stepped = code.block
        code.lines += ["%left = sub i64 %todo, 1", "%more = icmp ne i64 %left, 0"]
        if (mask := self.listing.ends_round) is None:
            code.lines.append("br i1 %more, label %step, label %check")
            return [stepped]
        since_look = code.put(f"and i64 %left, {_STEPS_BETWEEN_LOOKS - 1}")
        code.lines.append(f"br i1 {code.put(f'icmp eq i64 {since_look}, 0')}, label %look, label %step")
        code.label("look")
        self.compute([mask])
        is_needed = code.any_lane([code.simple(Op.NOT, Form.MASK, [self.get(mask, part)]) for part in self.parts])
        code.lines.append(f"br i1 {code.put(f'and i1 %more, {is_needed}')}, label %step, label %check")
        return [stepped, code.block]

    def write_check(self) -> None:
        """Leaves the loop if an active lane halts, or the scheduler is due."""
        code = self.code
        code.label("check")
        self.compute([halt := dict(self.listing.results)[HALT_ROW]])
        flags = [code.simple(Op.MUL, Form.DOUBLE, [self.get(halt, p), self.load(ACTIVE_ROW, p)]) for p in self.parts]
        halted = code.any_lane([code.simple(Op.NE, Form.DOUBLE, [flag, "zeroinitializer"]) for flag in flags])
        code.lines += ["%rounds = add i64 %round, 1", f"%due = icmp eq i64 %rounds, {_ROUNDS_PER_CALL}"]
        code.lines += [f"%leave = or i1 %due, {halted}", "br i1 %leave, label %done, label %step"]

    def write_loop(self) -> None:
        """Takes `stride` steps at a time until an active lane halts. A variable has the form of its next value."""
        code = self.code
        carried = self.listing.carried
        self.rows = {index: row for row, index in self.listing.invariants}
        forms = {index: self.form_of(following) for _, index, following in carried}
        starts = {index: [self.load(row, part, forms[index]) for part in self.parts] for row, index, _ in carried}
        self.convert_invariants()
        code.lines.append("br label %step")

        code.label("step")
        for index, form in forms.items():
            self.values[index] = {form: {part: f"%c{index}_{part}" for part in self.parts}}
        phi_line = len(code.lines)
        code.lines.append("")
        # Several vectors fill each other's waits already.
        self.compute([following for _, _, following in carried], is_reordered=len(self.parts) == 1)
        nexts = {index: [self.get(then, p, forms[index]) for p in self.parts] for _, index, then in carried}
        self.values = {index: {form: dict(enumerate(nexts[index]))} for index, form in forms.items()}
        within_round = self.write_end_of_step()
        self.values = {index: {form: dict(enumerate(nexts[index]))} for index, form in forms.items()}
        self.write_check()
        checked = code.block

        def phi(name: str, kind: str, start: str, within: str, after: str) -> str:
            from_steps = "".join(f", [{within}, %{block}]" for block in within_round)
            return f"{name} = phi {kind} [{start}, %entry]{from_steps}, [{after}, %{checked}]"

        phis = [phi("%todo", "i64", "%stride", "%left", "%stride"), phi("%round", "i64", "0", "%round", "%rounds")]
        for index, values in nexts.items():
            kind = code.types[forms[index]]
            phis += [phi(f"%c{index}_{p}", kind, starts[index][p], v, v) for p, v in enumerate(values)]
        code.lines[phi_line] = "\n".join(phis)
        code.label("done")
        self.store_all([*((row, index) for row, index, _ in carried), *self.listing.results])

    def text(self, name: str, result: str) -> str:
        return self.code.function(name, "ptr noalias %block, i64 %stride", result)


def emit(listing: Listing, prefix: str, routines: Mapping[Op, str]) -> str:
    """Returns the IR of `<prefix>_setup` and, if values are carried, of `<prefix>_loop`, which returns its rounds.

    `routines` gives the symbols of the operations that are calls.
    """
    declarations: set[str] = set()
    setup = FunctionWriter(listing, declarations, routines)
    setup.write_setup()
    functions = [setup.text(f"{prefix}_setup", "0")]
    if listing.carried:
        loop = FunctionWriter(listing, declarations, routines)
        loop.write_loop()
        functions.append(loop.text(f"{prefix}_loop", "%rounds"))
    return module_text(declarations, functions)


def module_text(declarations: set[str], functions: Sequence[str]) -> str:
    attributes = f'attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="{64 * host().width}" }}'
    weights = '!0 = !{!"branch_weights", i32 1, i32 10000}'
    return "\n".join([f'target triple = "{host().triple}"', *sorted(declarations), *functions, attributes, weights])
