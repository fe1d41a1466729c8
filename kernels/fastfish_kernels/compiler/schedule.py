"""Scheduling: numbers a trace's operations, lifts what is constant out of its loop, and gives values their rows.

A program works on a block of rows. Each row holds one double for each lane.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .ops import ADAPTING_OPS, MASK_OPS, SINGLE_OPS, Node, Op
from .trace import Operand, Value, lift

# A row of the block, and the node that is stored in it.
Store = tuple[int, int]

# Each variable of a loop, with its first and its next value.
Carried = Sequence[tuple[Value, Operand, Value]]

# Rows with a fixed meaning in every loop; routines/scheduler.py relies on them.
HALT_ROW, TARGET_ROW, ACTIVE_ROW = 0, 1, 2
# A step with more operations than this, over all its vectors, outgrows the CPU's cache of decoded instructions.
_MOST_OPERATIONS = 3600


@dataclass(frozen=True)
class Listing:
    nodes: tuple[Node, ...]
    vectors: int  # in a row. Independent vectors, interleaved, hide the latency of each other's instructions.
    loads: tuple[Store, ...]  # inputs of `setup`
    setup: tuple[Store, ...]
    scratch_row: int
    carried: tuple[tuple[int, int, int], ...] = ()  # row, its node, the node of its next value
    invariants: tuple[Store, ...] = ()
    results: tuple[Store, ...] = ()
    result_rows: tuple[int, ...] = ()  # in the order in which they were asked for
    live_rows: int = 0  # those that hold a point's own values while it loops
    # The vectors take turns of so many operations. Longer turns need fewer registers, and hide less latency.
    turn_length: int = 1
    ends_round: int | None = None  # a mask. Once it holds in all lanes, the rest of a stride may be left out.

    @property
    def widening(self) -> int:
        """How many hardware vectors of doubles make up one of the program's. With single precision, it takes two."""
        return 2 if any(op in SINGLE_OPS for op, _, _ in self.nodes) else 1

    @property
    def step_nodes(self) -> list[int]:
        """The operations of one step of the loop."""
        return needed(self.nodes, [then for _, _, then in self.carried], [index for _, index in self.invariants])

    @property
    def step_cost(self) -> float:
        """The operations of one step for one point. One in single precision counts half."""
        singles = single_nodes(self.nodes)
        computed = (index for index in self.step_nodes if self.nodes[index][0] not in (Op.INPUT, Op.CONST))
        return sum(0.5 if index in singles else 1.0 for index in computed)

    @property
    def n_rows(self) -> int:
        return self.scratch_row + sum(map(scratch_rows, self.nodes))


def single_nodes(nodes: Sequence[Node]) -> set[int]:
    """Returns the nodes whose results are in single precision."""
    singles = set[int]()
    for index, (op, operands, _) in enumerate(nodes):
        if op in SINGLE_OPS or (op in ADAPTING_OPS and not singles.isdisjoint(operands)):
            singles.add(index)
    return singles


def number_nodes(inputs: Sequence[Value], roots: Sequence[Value]) -> tuple[list[Node], list[int]]:
    """Lists the operations behind `roots`, each distinct one once, after the inputs; and finds the roots."""
    found: dict[int, Value] = {}
    pending = list(roots)
    while pending:
        value = pending.pop()
        if value.serial not in found:
            found[value.serial] = value
            pending += value.operands
    positions: dict[Node, int] = {(Op.INPUT, (), k): k for k in range(len(inputs))}
    place = {value.serial: k for k, value in enumerate(inputs)}
    for serial in sorted(found.keys() - place.keys()):
        value = found[serial]
        assert value.op != Op.INPUT, "a value depends on an input that was not declared"
        operands = [place[operand.serial] for operand in value.operands]
        if value.op in (Op.ADD, Op.MUL):
            operands.sort()
        place[serial] = positions.setdefault((value.op, tuple(operands), value.constant), len(positions))
    return list(positions), [place[root.serial] for root in roots]


def needed(nodes: Sequence[Node], roots: Sequence[int], known: Sequence[int] = ()) -> list[int]:
    """Returns the nodes that must be computed to have `roots`, in order."""
    seen, pending = set(known), list(roots)
    while pending:
        index = pending.pop()
        if index not in seen:
            seen.add(index)
            pending += nodes[index][1]
    return sorted(seen.difference(known))


def scratch_rows(node: Node) -> int:
    """Returns the rows that a node needs in the block: for a matrix and its pivots, or for a solution."""
    op, operands, constant = node
    return constant[0] * (constant[0] + 1) if op == Op.FACTOR else len(operands) - 1 if op == Op.SOLVE else 0


def schedule_map(inputs: Sequence[Value], results: Sequence[Operand], vectors: int = 1) -> Listing:
    """Returns the listing of straight-line code. Its results take the first rows."""
    nodes, roots = number_nodes(inputs, [lift(result) for result in results])
    loads = tuple((len(roots) + k, k) for k in range(len(inputs)))
    return Listing(tuple(nodes), vectors, loads, tuple(enumerate(roots)), len(roots) + len(inputs))


def _invariants(nodes: Sequence[Node], varying: set[int], roots: Sequence[int]) -> list[int]:
    """Returns the nodes that the loop reads and that depend on nothing that varies."""
    for index, (op, operands, _) in enumerate(nodes):
        if op in (Op.FACTOR, Op.SOLVE) or varying.intersection(operands):
            varying.add(index)
    # Rows hold doubles, so a mask is computed again in each step.
    fixed = [i for i, (op, _, _) in enumerate(nodes) if i not in varying and op != Op.CONST and op not in MASK_OPS]
    read = {operand for index in needed(nodes, roots, fixed) for operand in nodes[index][1]}
    return sorted({*roots, *read}.intersection(fixed))


def schedule_loop(
    inputs: Sequence[Value],
    carried: Carried,
    halt: Value,
    results: Sequence[Value],
    target: Value,
    most_vectors: int,
    ends_round: Value | None = None,
) -> Listing:
    variables, firsts, nexts = zip(*carried)
    wanted = [*map(lift, firsts), *nexts, halt, *results, *([] if ends_round is None else [ends_round])]
    nodes, roots = number_nodes([*inputs, *variables, target], wanted)
    n = len(carried)
    target_node = len(inputs) + len(carried)
    variable_nodes = range(len(inputs), target_node)
    first_nodes = roots[:n]
    next_nodes = roots[n : 2 * n]
    halt_node, *result_nodes = roots[2 * n : 2 * n + 1 + len(results)]
    invariants = _invariants(nodes, {*variable_nodes, target_node}, roots[n:])

    first_row = ACTIVE_ROW + 1
    rows = {index: row for row, index in enumerate([*variable_nodes, *invariants], first_row)}
    live_rows = first_row + len(rows)
    computed = [index for index in dict.fromkeys(result_nodes) if index not in rows]
    rows.update((index, row) for row, index in enumerate(computed, live_rows))
    held = [(rows[index], index) for index in invariants]
    input_row = first_row + len(rows)
    listing = Listing(
        nodes=tuple(nodes),
        vectors=1,
        loads=tuple((input_row + k, k) for k in range(len(inputs))),
        setup=(*enumerate(first_nodes, first_row), *held),
        scratch_row=input_row + len(inputs),
        carried=tuple((rows[index], index, then) for index, then in zip(variable_nodes, next_nodes)),
        invariants=((TARGET_ROW, target_node), *held),
        results=((HALT_ROW, halt_node), *((rows[index], index) for index in computed)),
        result_rows=tuple(rows[index] for index in result_nodes),
        live_rows=live_rows,
        ends_round=None if ends_round is None else roots[-1],
    )
    fitting = int(_MOST_OPERATIONS / (listing.step_cost * listing.widening + 1))
    return replace(listing, vectors=max(min(most_vectors, fitting), 1))
