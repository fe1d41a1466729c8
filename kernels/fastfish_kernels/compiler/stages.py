"""Prints what a model becomes, at the stages that FASTFISH_SHOW names."""

import os
import sys
from collections import Counter

from ..errors import InputError
from .ops import Op
from .schedule import Listing, needed
from .trace import from_bits

STAGES = ("formulas", "program", "llvm", "assembly")


def is_shown(stage: str) -> bool:
    wanted = os.environ.get("FASTFISH_SHOW", "").replace(",", " ").split()
    if strange := set(wanted).difference(STAGES):
        raise InputError(f"FASTFISH_SHOW names {min(strange)!r}; the stages are {', '.join(STAGES)}")
    return stage in wanted


def show(stage: str, name: str, text: str) -> None:
    print(f"== {stage}: {name}\n{text}\n", file=sys.stderr)


def program_text(listing: Listing) -> str:
    """Returns the operations for each point and for each step, with their counts."""
    held = [index for _, index in listing.invariants]
    parts = {
        "for each point": needed(listing.nodes, [index for _, index in listing.setup]),
        "for each step": needed(listing.nodes, [then for _, _, then in listing.carried], held),
    }
    lines = []
    for title, indices in parts.items():
        nodes = [(index, *listing.nodes[index]) for index in indices]
        counts = Counter(op for _, op, _, _ in nodes if op not in (Op.INPUT, Op.CONST))
        if counts:
            lines.append(f"{title}, {counts.total()}: " + ", ".join(f"{n} {op}" for op, n in counts.most_common()))
        for index, op, operands, constant in nodes:
            words = [repr(from_bits(constant).number)] if op == Op.CONST else [f"v{k}" for k in operands]
            lines.append(f"  v{index} = {op} {' '.join(words)}".rstrip())
    return "\n".join(lines)
