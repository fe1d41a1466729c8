"""Newton's method for equilibria, in two forms that keep non-negative states feasible.

Both solve a growing state's equation per head, which removes its root at zero and is close to linear.
"""

import functools
from dataclasses import dataclass

from ..equations import Balance
from ..lanes.elementary import rough_reciprocal
from ..lanes.linear import Matrix, factorize
from ..lanes.program import Carried, Loop
from ..lanes.value import (
    Value,
    all_of,
    any_of,
    dot,
    equal,
    flag,
    greater,
    largest,
    lesser,
    lift,
    total,
    unknowns,
    where,
)

CONVERGED, FAILED = 1, 2

# A growth rate below this share of its gross value counts as zero.
NEUTRAL = 1e-11


@dataclass
class _Iteration:
    steps: list[Value]
    sizes: list[Value]
    solved: Value
    speed: Value  # the largest gross rate per head
    slack: Value  # the relative size of the step, which at the end bounds the error
    growth: list[Value]  # of each state by itself, less what counts as zero
    neutral: list[Value]
    resting: list[Value]


def _iterate(
    balance: Balance,
    x: list[Value],
    scale: list[Value],
    p: list[Value],
    damping: Value,
    held: list[Value] | None = None,
    thinning: Value | None = None,
) -> _Iteration:
    """On a face, zeros and `held` states stay put, and `thinning` solves even states with a source per head."""
    n, zero = len(x), lift(0.0)
    terms = balance.terms.keyed(0.0, x, p[: balance.n_parameters])
    f, gross_slope = ([terms[name, i] for i in range(n)] for name in ("rate", "gross slope"))
    at_zero = [any_of([]) if balance.signed[i] else equal(x[i], 0.0) for i in range(n)]
    resting = [at_zero[i] | held[i] if held else at_zero[i] & equal(f[i], 0.0) for i in range(n)]
    slope = {key[1:]: where(resting[key[2]], 0.0, value) for key, value in terms.items() if key[0] == "slope"}
    sizes = [abs(x[i]) + scale[i] * 1e-3 if balance.signed[i] else x[i] for i in range(n)]
    weights = [rough_reciprocal(where(at_zero[i], scale[i], sizes[i])) for i in range(n)]
    rounding = [
        terms["gross", i] + total(abs(slope[i, j]) * sizes[j] for j in range(n) if (i, j) in slope) for i in range(n)
    ]
    # A little implicit time stepping keeps the iterate in its place along a continuum of equilibria.
    speed = largest(where(resting[i], 0.0, gross_slope[i]) for i in range(n))
    inertia = speed * damping + 1e-100
    matrix: Matrix = {(i, j): where(resting[i], 0.0, -value * weights[i]) for (i, j), value in slope.items()}
    for i in range(n):
        per_head = lesser(f[i] / x[i], gross_slope[i])
        if balance.signed[i]:
            shift = zero
        elif thinning is None:
            shift = greater(per_head, 0.0)
        elif balance.factored[i]:
            shift = per_head
        else:
            # Just enough to keep a growing state from stepping backwards.
            least = lesser(greater(per_head, 0.0), greater(slope.get((i, i), zero) + gross_slope[i] * 0.5, 0.0))
            shift = where(thinning, per_head, least)
        matrix[i, i] = where(resting[i], 1.0, (shift - slope.get((i, i), zero) + inertia) * weights[i])
    rhs = [where(resting[i], 0.0, f[i] * weights[i]) for i in range(n)]
    balanced = [(abs(f[i]) <= rounding[i] * 1e-13) & (abs(f[i]) < 1e300) for i in range(n)]
    # A total makes the matrix singular. A fast pull towards its value, shared by size, takes the empty place.
    for members, value in balance.totals_in(p):
        excess, moving = dot(members, x) - value, [where(rests, 0.0, w) for rests, w in zip(resting, members)]
        spread = total(w * w * size for w, size in zip(moving, sizes))
        gain = where(spread > 0.0, (speed * 1e3 + 1e-50) / spread, 0.0)
        for i in range(n - balance.n_shares):
            pull = moving[i] * sizes[i] * gain * weights[i]
            rhs[i] -= pull * excess
            matrix.update({(i, j): matrix.get((i, j), zero) + pull * moving[j] for j in range(n - balance.n_shares)})
        balanced.append(abs(excess) <= total(abs(w) * size for w, size in zip(members, sizes)) * 1e-13)
    steps = factorize(n, matrix)(rhs)
    return _Iteration(
        steps,
        sizes,
        solved=all_of(balanced),
        speed=speed,
        slack=largest(abs(step) * weight for step, weight in zip(steps, weights)),
        growth=[terms.get(("slope", i, i), zero) - lesser(gross_slope[i], 1e300) * NEUTRAL for i in range(n)],
        neutral=[abs(slope.get((i, i), zero)) < gross_slope[i] * NEUTRAL for i in range(n)],
        resting=resting,
    )


def _signed_update(x: Value, step: Value, scale: Value) -> Value:
    reach = (abs(x) + scale) * 10.0
    moved = x + lesser(reach, greater(-reach, step))
    return where(abs(moved) < scale * 1e-14, 0.0, moved)


def _polished(it: _Iteration, x: list[Value], new: list[Value], solved_before: Value) -> tuple[list[Value], Value]:
    """The next iterate, and whether it is final. A root that is ill-conditioned gets a second look."""
    new = [where(it.solved & ~(it.slack < 1e-3), a, b) for a, b in zip(x, new)]
    return new, it.solved & ((it.slack < 1e-10) | (solved_before > 0.0))


def _verdict(converged: Value, failed: Value, new: list[Value]) -> Value:
    return where(converged, CONVERGED, where(failed | ~(abs(total(new)) < 1e150), FAILED, 0))


def _next_damping(damping: Value, count: Value) -> Value:
    return where(count > 4.0, greater(damping * 0.1, 1e-17), damping)


@functools.lru_cache(maxsize=128)
def from_run(balance: Balance) -> Loop:
    """Seeks an equilibrium that no living state can invade: states die out and return as it goes.

    Inputs: start, scales, flags of living states, parameters. Results: the root, the first iterate, slack.
    """
    n = len(balance.signed)
    start, scale, living, p = unknowns(n), unknowns(n), unknowns(n), unknowns(balance.n_inputs)
    x, first, (count, damping, slack, verdict, solved) = unknowns(n), unknowns(n), unknowns(5)
    it = _iterate(balance, x, scale, p, damping)
    settled = it.solved | (it.slack < 0.1)
    new, upset = [], []
    for i, step in enumerate(it.steps):
        if balance.signed[i]:
            new.append(_signed_update(x[i], step, scale[i]))
            continue
        moved = lesser(x[i] * 1e4 + scale[i] * 100.0, x[i] + step)
        # At a double root the steps only halve the state, however small the residual.
        fading = (step < x[i] * -0.1) & (it.solved | (x[i] < scale[i] * 1e-14))
        fading |= it.solved & it.neutral[i] & (x[i] > 0.0) & (x[i] < scale[i] * 1e-9)
        rare = (count < 1.0) & (x[i] < scale[i] * 1e-3) & (it.slack > 0.1)
        invades = ((it.resting[i] & settled) | rare) & (living[i] > 0.0) & (it.growth[i] > 0.0)
        kept = where(fading | (moved < x[i] * 1e-3), 0.0, moved)
        new.append(where(invades, scale[i] * 1e-3, kept))
        upset.append(fading | invades)
    it.solved &= ~any_of(upset)
    new, converged = _polished(it, x, new, solved)
    carried: Carried = [
        *zip(x, start, new),
        *((a, 0.0, where(count < 1.0, b, a)) for a, b in zip(first, new)),
        (count, 0.0, count + 1.0),
        (solved, 0.0, flag(it.solved)),
        (damping, 1e-8, _next_damping(damping, count)),
        (slack, 0.0, lesser(it.slack, 1e-6)),
        (verdict, 0.0, _verdict(converged, count > 100.0, new)),
    ]
    return Loop([*start, *scale, *living, *p], carried, verdict, [*x, *first, slack], vectors=1 + (n <= 8))


@functools.lru_cache(maxsize=128)
def on_face(balance: Balance) -> Loop:
    """Seeks any equilibrium with just the zeros of its start.

    Inputs: start, scales, parameters; a state to hold while the others adjust to it, or -1; a flag to solve all
    equations per head, which leads to other roots; and the most iterations. Results: the root, slack.
    """
    n = len(balance.signed)
    start, scale, p, (anchor, thinning, patience) = (
        unknowns(n),
        unknowns(n),
        unknowns(balance.n_inputs),
        unknowns(3),
    )
    x, (count, damping, slack, verdict, solved, cut) = unknowns(n), unknowns(6)
    holding = (anchor >= 0.0) & (count < 2.0)
    it = _iterate(balance, x, scale, p, damping, [equal(anchor, i) & holding for i in range(n)], thinning > 0.0)
    new, cuts = [], []
    for i, step in enumerate(it.steps):
        if balance.signed[i]:
            new.append(_signed_update(x[i], step, scale[i]))
        else:
            cuts.append(x[i] + step < x[i] * 1e-12)
            # A long step up an exponential takes many to undo.
            reach = where(holding, 1e300, x[i] * 2.0 + scale[i])
            moved = x[i] + step if balance.rational else lesser(reach, x[i] + step)
            new.append(where(cuts[-1], x[i] * cut, moved))
    new, converged = _polished(it, x, new, solved)
    # Far out, huge terms can drown a rate in rounding error, so that any point passes for a root.
    typical = balance.terms.keyed(0.0, scale, p[: balance.n_parameters])
    drowned = it.speed > largest(typical["gross slope", i] + typical["gross", i] / scale[i] for i in range(n)) * 1e9
    carried: Carried = [
        *zip(x, start, new),
        (count, 0.0, count + 1.0),
        (solved, 0.0, flag(it.solved)),
        (damping, 1e-10, _next_damping(damping, count)),
        (slack, 0.0, lesser(it.slack, 1e-6)),
        # Steps that keep leaving the face are cut ever more deeply, until the start is given up.
        (cut, 0.1, where(any_of(cuts), cut * cut, 0.1)),
        (verdict, 0.0, _verdict(converged & ~drowned, converged | (count > patience) | (cut < 1e-20), new)),
    ]
    return Loop([*start, *scale, *p, anchor, thinning, patience], carried, verdict, [*x, slack], vectors=1 + (n <= 8))
