"""Takes one group of runs after another through the instructions of a `RowProgram`. `row_codes` has the format."""

from .. import row_codes as codes
from .support import Doubles, Integers, call_routine, doubles_at, flush_subnormals, helper, integers_at, shifted


@helper
def _read(
    block: Doubles, places: Integers, n_rows: int, source: Doubles, port: Integers, filled: int, lanes: int
) -> None:
    """Copies runs into the first lanes. Spare lanes repeat the first run, so that they hold up no loop."""
    stride = port[4]
    copied = filled if stride else 0
    for k in range(n_rows):
        row = shifted(block, places[k])
        values = shifted(source, k * port[2])
        if stride == 1:
            for lane in range(copied):
                row[lane] = values[lane]
        else:
            for lane in range(copied):
                row[lane] = values[lane * stride]
        first = values[0]
        for lane in range(copied, lanes):
            row[lane] = first


@helper
def _write(block: Doubles, places: Integers, n_rows: int, sink: Doubles, port: Integers, filled: int) -> None:
    stride = port[4]
    for k in range(n_rows):
        row = shifted(block, places[k])
        values = shifted(sink, k * port[2])
        if stride == 1:
            for lane in range(filled):
                values[lane] = row[lane]
        else:
            for lane in range(filled):
                values[lane * stride] = row[lane]


@helper
def _any(row: Doubles, filled: int) -> bool:
    if row[0] != 0.0:
        return True
    found = 0
    for lane in range(filled):  # without an early exit, this is vectorised
        found |= row[lane] != 0.0
    return found != 0


def run(
    instructions: Integers,
    n_instructions: int,
    block: Doubles,
    shared: Doubles,
    lanes: int,
    least_lanes: int,
    ports: Integers,
    slots: Integers,
    n_ports: int,
    n_outer: int,
    n_inner: int,
    cancel: Integers,
    store: Integers,
) -> None:
    """The lanes hold neighbours along the inner runs. `slots` has room for the present slot of each port."""
    flushed = flush_subnormals(True)
    first_group, store[codes.NEXT_GROUP] = store[codes.NEXT_GROUP], 0
    for group in range(first_group, (n_inner + lanes - 1) // lanes * n_outer):
        if store[codes.POOL_USED] + lanes * store[codes.LANE_SIZE] > store[codes.POOL_SIZE]:
            store[codes.NEXT_GROUP] = group
            break
        first, outer = group // n_outer * lanes, group % n_outer
        filled = min(lanes, n_inner - first)
        used = (filled + least_lanes - 1) // least_lanes * least_lanes
        for number in range(n_ports):
            slots[number] = 0
        at = 0
        while at < n_instructions and cancel[0] == 0:
            instruction = shifted(instructions, at * codes.INSTRUCTION_SIZE)
            kind, a, b, c = instruction[0], instruction[1], instruction[2], instruction[3]
            at += 1
            if kind == codes.CALL:
                call_routine(a, (block, shared, integers_at(b), c, used))
            elif kind == codes.SKIP_UNLESS_ANY:
                at += 0 if _any(shifted(block, a), filled) else b
            elif kind == codes.GO_BACK:
                at -= a
            elif kind == codes.ON_RECORDS:
                call_routine(a, (block, store, integers_at(b), c, filled))
            elif kind == codes.REWIND:
                slots[a] = 0
            else:
                port = shifted(ports, a * codes.PORT_SIZE)
                values = shifted(doubles_at(port[0]), slots[a] * port[1] + outer * port[3] + first * port[4])
                slots[a] += 1
                if kind == codes.READ:
                    _read(block, integers_at(b), c, values, port, filled, used)
                else:
                    _write(block, integers_at(b), c, values, port, filled)
    flush_subnormals(flushed)
