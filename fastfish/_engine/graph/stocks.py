"""Finds the stocks of a graph: the smallest sets of elements that stay zero once they all are.

Formulas are evaluated with some states at zero, and with NaN for all that is not known. A product with a zero is zero.
"""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array, Mask

from ..._model.formula import EARLIER, Formula
from ..._model.functions import CHOICES
from ..._model.graph import ON_TIME, Binding

# Elements are set to zero in so many groups, each of which hides the feeders that it has. So they are dealt out again.
_GROUPS = 32
_DEALS = 6
# With more declared states than this, those that feed each other are not sorted into species.
_MOST_SORTED = 16
_VALUES_AT_ONCE = 2_000_000


def _value(formula: Formula, operands: Array) -> Array:
    if formula.op == EARLIER:  # what is zero now may still be born from its past
        return np.full(operands.shape[1:], np.nan)
    if formula.op == ON_TIME:
        return _value(formula.args[0], operands)
    if not formula.args:
        return np.broadcast_to(formula.evaluate(dict(enumerate(operands))), operands.shape[1:])
    parts = [_value(part, operands) for part in formula.args]
    leaves = tuple(Formula("operand", value=k) for k in range(len(parts)))
    value = Formula(formula.op, leaves, formula.value).evaluate(dict(enumerate(parts)))
    if formula.op in CHOICES:
        return np.where(np.isnan(parts[0] + parts[1]), np.where(parts[2] == parts[3], parts[2], np.nan), value)
    if formula.op == "product":
        return np.where(np.any([part == 0 for sign, part in zip(formula.value, parts) if sign == "*"], 0), 0.0, value)
    return np.where(parts[0] == 0, 0.0, value) if formula.op == "power" and formula.args[1].op != "number" else value


def _stays_zero(binding: Binding, states: Array, changes: Array, is_zero: Mask) -> Mask:
    """Returns, by element and case, whether its rate or its next value is sure to be zero."""
    size = max(_VALUES_AT_ONCE // (len(binding.values) + sum(len(one.targets) for one in binding.statements)), 1)
    found = []
    for cases in np.array_split(is_zero, -(-is_zero.shape[1] // size), axis=1):
        rows = np.where(binding.is_shared, binding.values, np.nan)[:, None].repeat(cases.shape[1], axis=1)
        rows[states] = np.where(cases, 0.0, np.nan)
        for statement in binding.statements:
            values = _value(statement.formula, rows[statement.operands])
            if not statement.reduction:
                rows[statement.targets] = values
            elif statement.reduction == "sum over":
                rows[statement.targets[statement.starts]] = np.add.reduceat(values, statement.starts)
            else:
                has_zero = np.logical_or.reduceat(values == 0, statement.starts)
                rows[statement.targets[statement.starts]] = np.where(has_zero, 0.0, np.nan)
        found.append(rows[changes] == 0)
    return np.concatenate(found, axis=1)


def _on_their_own(binding: Binding, states: Array, changes: Array) -> Mask:
    """Returns which elements are stocks by themselves, as a population without migration or ages is."""
    count, random = len(states), np.random.default_rng(0)
    is_alone = np.ones(count, bool)
    for _ in range(_DEALS if count > _GROUPS else 1):
        if is_alone.any():
            groups = random.permutation(count) % _GROUPS
            stays = _stays_zero(binding, states, changes, groups[:, None] == np.arange(min(count, _GROUPS)))
            is_alone &= stays[np.arange(count), groups]
    return is_alone


def _species(binding: Binding, states: Array, changes: Array, declarations: Array) -> list[Mask]:
    """Returns the smallest sets of whole declarations that nothing else feeds, each as a mask of the elements."""

    def closed(members: Mask) -> Mask:
        """Returns the largest such set within these elements."""
        while members.any():
            is_fed = members & ~_stays_zero(binding, states, changes, members[:, None])[:, 0]
            if not is_fed.any():
                break
            members = members & ~np.isin(declarations, declarations[is_fed])
        return members

    found = []
    left = np.ones(len(states), bool)
    while (members := closed(left)).any():
        candidates = np.unique(declarations[members])
        for declaration in candidates if len(candidates) <= _MOST_SORTED else ():
            if (subset := members & (declarations == declaration)).any() and (fewer := closed(members & ~subset)).any():
                members = fewer
        found.append(members)
        left &= ~members
    return found


def _connected(binding: Binding, states: Array, changes: Array) -> Array:
    """Returns a number for each of these elements, which is the same for those whose changes read each other."""
    is_between = binding.reading(states) & binding.graph.rows_behind(changes)
    pairs = [np.array([states, changes])]
    for statement in binding.statements:
        targets = np.broadcast_to(statement.targets, statement.operands.shape)
        is_link = is_between[statement.operands] & is_between[targets]
        pairs.append(np.array([targets[is_link], statement.operands[is_link]]))
    first, second = np.concatenate(pairs, axis=1)
    labels = np.arange(len(binding.values))
    while (labels[first] != labels[second]).any():
        ours, theirs = labels[first], labels[second]
        np.minimum.at(labels, np.maximum(ours, theirs), np.minimum(ours, theirs))
        while (labels[labels] != labels).any():
            labels = labels[labels]
    return labels[states]


def stocks_of(binding: Binding, names: Sequence[str]) -> dict[str, Array]:
    """Returns the number of each element's stock, or -1, for these states. None of them can be negative."""
    if not names:
        return {}
    rows = binding.graph.rows
    states, changes = (np.concatenate([rows[key] for key in keys]) for keys in (names, [("change", n) for n in names]))
    sizes = [len(rows[name]) for name in names]
    with np.errstate(all="ignore"):
        labels = np.where(_on_their_own(binding, states, changes), states, -1)
        rest = np.flatnonzero(labels < 0)
        for members in _species(binding, states[rest], changes[rest], np.arange(len(names)).repeat(sizes)[rest]):
            labels[rest[members]] = _connected(binding, states[rest[members]], changes[rest[members]])
    numbers = np.unique(np.append(-1, labels), return_inverse=True)[1][1:] - 1
    return dict(zip(names, np.split(numbers, np.cumsum(sizes)[:-1])))
