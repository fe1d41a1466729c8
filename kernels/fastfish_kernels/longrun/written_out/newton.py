"""Newton's method for equilibria, in two forms that keep non-negative states feasible.

Both solve a growing state's equation per head, which removes its root at zero and is close to linear.
"""

from dataclasses import dataclass

from ...compiler.elementary import rough_reciprocal
from ...compiler.linear import Matrix, factorize
from ...compiler.program import Loop, Results, traced_once
from ...compiler.schedule import Carried
from ...compiler.trace import (
    Inputs,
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
from .equations import SteadyEquations

CONVERGED, FAILED = 1, 2

# A growth rate below this share of its gross value counts as zero.
NEUTRAL = 1e-11

# A residual below this share of its terms is rounding: a few hundred units in the last place.
_BALANCED = 1e-13

# A relative step below this shows that a root is near.
_NEAR = 0.1

# Once the equations are solved, only a relative step below this is still taken.
_POLISH = 1e-3

# A relative step below this is the last.
_FINAL = 1e-10

# The last step is reported as the root's error, up to this size.
_LARGEST_ERROR = 1e-6

# A state is rare below this share of its scale. One that invades comes back in at it.
_RARE = 1e-3

# A state that neither grows nor falls when rare is gone below this share.
_NEUTRAL_GONE = 1e-9

# Any state is gone below this share.
_VANISHED = 1e-14

# From the end of a run, the first damping is this share of the rates' slopes.
_RUN_DAMPING = 1e-8

# From a start on a face, it is this share.
_FACE_DAMPING = 1e-10

# The damping fades to this, to let a double root converge.
_LEAST_DAMPING = 1e-17

# A total is pulled to its value this much faster than any state moves.
_PULL = 1e3

# Enough to halve a state down to nothing at a double root.
_MOST_ITERATIONS = 100.0

# Slopes this many times their usual size hide any residual.
_DROWNED = 1e9


def _vectors(n: int) -> int:
    """Returns how many vectors to solve at once. Larger matrices leave no registers for a second."""
    return 2 if n <= 8 else 1


@dataclass
class _Iteration:
    steps: list[Value]  # Newton's step in each state
    sizes: list[Value]  # against which each step is measured
    solved: Value  # whether the rates are zero but for rounding
    speed: Value  # the largest gross rate per head
    root_error: Value  # the relative size of the step, which at the end bounds the error
    growth: list[Value]  # of each state by itself, less what counts as zero
    neutral: list[Value]  # whether that growth is zero
    resting: list[Value]  # whether a state is zero and stays so


def _iterate(
    steady: SteadyEquations,
    x: list[Value],
    scale: list[Value],
    p: list[Value],
    damping: Value,
    held: list[Value] | None = None,
    thinning: Value | None = None,
) -> _Iteration:
    """Returns one damped Newton step, with what it shows.

    On a face, zeros and `held` states stay put. Where the mask `thinning` holds, even states with a source are solved
    per head.
    """
    n, zero = len(x), lift(0.0)
    terms = steady.terms.keyed(0.0, x, p[: steady.n_parameters])
    f, gross_slope = ([terms[name, i] for i in range(n)] for name in ("rate", "gross slope"))
    at_zero = [any_of([]) if steady.signed[i] else equal(x[i], 0.0) for i in range(n)]
    resting = [at_zero[i] | held[i] if held else at_zero[i] & equal(f[i], 0.0) for i in range(n)]
    slope = {key[1:]: where(resting[key[2]], 0.0, value) for key, value in terms.items() if key[0] == "slope"}
    sizes = [abs(x[i]) + scale[i] * 1e-3 if steady.signed[i] else x[i] for i in range(n)]
    weights = [rough_reciprocal(where(at_zero[i], scale[i], sizes[i])) for i in range(n)]
    moved = [total(abs(slope[i, j]) * sizes[j] for j in range(n) if (i, j) in slope) for i in range(n)]
    rounding = [terms["gross", i] + moved[i] for i in range(n)]
    # A little implicit time stepping keeps the iterate in its place along a continuum of equilibria.
    speed = largest(where(resting[i], 0.0, gross_slope[i]) for i in range(n))
    inertia = speed * damping + 1e-100
    matrix: Matrix = {(i, j): where(resting[i], 0.0, -value * weights[i]) for (i, j), value in slope.items()}
    for i in range(n):
        per_head = lesser(f[i] / x[i], gross_slope[i])
        if steady.signed[i]:
            shift = zero
        elif thinning is None:
            shift = greater(per_head, 0.0)
        elif steady.factored[i]:
            shift = per_head
        else:
            # Just enough to keep a growing state from stepping backwards.
            least = lesser(greater(per_head, 0.0), greater(slope.get((i, i), zero) + gross_slope[i] * 0.5, 0.0))
            shift = where(thinning, per_head, least)
        matrix[i, i] = where(resting[i], 1.0, (shift - slope.get((i, i), zero) + inertia) * weights[i])
    rhs = [where(resting[i], 0.0, f[i] * weights[i]) for i in range(n)]
    balanced = [(abs(f[i]) <= rounding[i] * _BALANCED) & (abs(f[i]) < 1e300) for i in range(n)]
    # A total makes the matrix singular. A fast pull towards its value, shared by size, takes the empty place.
    for members, value in steady.totals_in(p):
        excess = dot(members, x) - value
        moving = [where(rests, 0.0, w) for rests, w in zip(resting, members)]
        spread = total(w * w * size for w, size in zip(moving, sizes))
        gain = where(spread > 0.0, (speed * _PULL + 1e-50) / spread, 0.0)
        for i in range(n - steady.n_shares):
            pull = moving[i] * sizes[i] * gain * weights[i]
            rhs[i] -= pull * excess
            matrix.update({(i, j): matrix.get((i, j), zero) + pull * moving[j] for j in range(n - steady.n_shares)})
        balanced.append(abs(excess) <= total(abs(w) * size for w, size in zip(members, sizes)) * _BALANCED)
    steps = factorize(n, matrix)(rhs)
    return _Iteration(
        steps,
        sizes,
        solved=all_of(balanced),
        speed=speed,
        root_error=largest(abs(step) * weight for step, weight in zip(steps, weights)),
        growth=[terms.get(("slope", i, i), zero) - lesser(gross_slope[i], 1e300) * NEUTRAL for i in range(n)],
        neutral=[abs(slope.get((i, i), zero)) < gross_slope[i] * NEUTRAL for i in range(n)],
        resting=resting,
    )


def _signed_update(x: Value, step: Value, scale: Value) -> Value:
    reach = (abs(x) + scale) * 10.0
    moved = x + lesser(reach, greater(-reach, step))
    return where(abs(moved) < scale * _VANISHED, 0.0, moved)


def _polished(it: _Iteration, x: list[Value], new: list[Value], solved_before: Value) -> tuple[list[Value], Value]:
    """Returns the next iterate, and whether it is final. A root that is ill-conditioned gets a second look."""
    new = [where(it.solved & ~(it.root_error < _POLISH), a, b) for a, b in zip(x, new)]
    return new, it.solved & ((it.root_error < _FINAL) | (solved_before > 0.0))


def _verdict(converged: Value, failed: Value, new: list[Value]) -> Value:
    return where(converged, CONVERGED, where(failed | ~(abs(total(new)) < 1e150), FAILED, 0))


def _next_damping(damping: Value, count: Value) -> Value:
    return where(count > 4.0, greater(damping * 0.1, _LEAST_DAMPING), damping)


@traced_once
def from_run(steady: SteadyEquations) -> Loop:
    """Seeks an equilibrium that no living state can invade: states die out and return as it goes."""
    n, inputs = len(steady.signed), Inputs()
    start, scale, living = (inputs.rows(name, n) for name in ("start", "scale", "living"))
    p = inputs.rows("p", steady.n_inputs)
    x = unknowns(n)
    first = unknowns(n)
    count, damping, root_error, verdict, solved = unknowns(5)
    it = _iterate(steady, x, scale, p, damping)
    settled = it.solved | (it.root_error < _NEAR)
    new, upset = [], []
    for i, step in enumerate(it.steps):
        if steady.signed[i]:
            new.append(_signed_update(x[i], step, scale[i]))
            continue
        moved = lesser(x[i] * 1e4 + scale[i] * 100.0, x[i] + step)
        # At a double root the steps only halve the state, however small the residual.
        fading = (step < x[i] * -0.1) & (it.solved | (x[i] < scale[i] * _VANISHED))
        is_trace = (x[i] > 0.0) & (x[i] < scale[i] * _NEUTRAL_GONE)
        fading |= it.solved & it.neutral[i] & is_trace
        rare = (count < 1.0) & (x[i] < scale[i] * _RARE) & (it.root_error > _NEAR)
        is_left_out = (it.resting[i] & settled) | rare
        invades = is_left_out & (living[i] > 0.0) & (it.growth[i] > 0.0)
        kept = where(fading | (moved < x[i] * 1e-3), 0.0, moved)
        new.append(where(invades, scale[i] * _RARE, kept))
        upset.append(fading | invades)
    it.solved &= ~any_of(upset)
    new, converged = _polished(it, x, new, solved)
    carried: Carried = [
        *zip(x, start, new),
        *((a, 0.0, where(count < 1.0, b, a)) for a, b in zip(first, new)),
        (count, 0.0, count + 1.0),
        (solved, 0.0, flag(it.solved)),
        (damping, _RUN_DAMPING, _next_damping(damping, count)),
        (root_error, 0.0, lesser(it.root_error, _LARGEST_ERROR)),
        (verdict, 0.0, _verdict(converged, count > _MOST_ITERATIONS, new)),
    ]
    results: Results = {"root": x, "first_iterate": first, "root_error": root_error}
    return Loop("Newton's method from a run", inputs, carried, verdict, results, vectors=_vectors(n))


@traced_once
def on_face(steady: SteadyEquations) -> Loop:
    """Seeks any equilibrium with just the zeros of its start.

    `anchor` is a state to hold while the others adjust to it, or -1. With `thinning`, all equations are solved per
    head, which leads to other roots. `patience` is the most iterations.
    """
    n, inputs = len(steady.signed), Inputs()
    start = inputs.rows("start", n)
    scale = inputs.rows("scale", n)
    p = inputs.rows("p", steady.n_inputs)
    anchor, thinning, patience = map(inputs.one, ("anchor", "thinning", "patience"))
    x, (count, damping, root_error, verdict, solved, cut) = unknowns(n), unknowns(6)
    holding = (anchor >= 0.0) & (count < 2.0)
    it = _iterate(steady, x, scale, p, damping, [equal(anchor, i) & holding for i in range(n)], thinning > 0.0)
    new, cuts = [], []
    for i, step in enumerate(it.steps):
        if steady.signed[i]:
            new.append(_signed_update(x[i], step, scale[i]))
        else:
            cuts.append(x[i] + step < x[i] * 1e-12)
            # A long step up an exponential takes many to undo.
            reach = where(holding, 1e300, x[i] * 2.0 + scale[i])
            moved = x[i] + step if steady.rational else lesser(reach, x[i] + step)
            new.append(where(cuts[-1], x[i] * cut, moved))
    new, converged = _polished(it, x, new, solved)
    # Far out, huge terms can drown a rate in rounding error, so that any point passes for a root.
    typical = steady.terms.keyed(0.0, scale, p[: steady.n_parameters])
    usual_speed = largest(typical["gross slope", i] + typical["gross", i] / scale[i] for i in range(n))
    drowned = it.speed > usual_speed * _DROWNED
    carried: Carried = [
        *zip(x, start, new),
        (count, 0.0, count + 1.0),
        (solved, 0.0, flag(it.solved)),
        (damping, _FACE_DAMPING, _next_damping(damping, count)),
        (root_error, 0.0, lesser(it.root_error, _LARGEST_ERROR)),
        # Steps that keep leaving the face are cut ever more deeply, until the start is given up.
        (cut, 0.1, where(any_of(cuts), cut * cut, 0.1)),
        (verdict, 0.0, _verdict(converged & ~drowned, converged | (count > patience) | (cut < 1e-20), new)),
    ]
    results: Results = {"root": x, "root_error": root_error}
    return Loop("Newton's method on a face", inputs, carried, verdict, results, vectors=_vectors(n))
