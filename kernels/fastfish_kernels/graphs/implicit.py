"""Solves implicit definitions within the lanes, and differentiates them by the implicit function theorem.

Each root is sought upwards from the lower end of its range, by Newton's method with Halley's correction. Bisection
takes over where that leaves the bracket. A finished lane no longer moves, so no result depends on its neighbours.
Given a guess, a search first tries a few steps from there, and only then starts from the lower end.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..arrays import Array
from ..compiler.elementary import floor
from ..compiler.rows import RowCode
from ..compiler.trace import Value, equal, flag, greater, lesser, lift, unequal, where
from .derivatives import Tangents
from .network import ZERO_ROW, Assignment, Implicit, Unknowns, joined_rows

# After this many turns, only bisection goes on.
_NEWTON_TURNS = 16
# By then it has reached the last digit.
_MOST_TURNS = 120
# A root below this share of its range is held to that share, and not to its own size.
_NEAR_ZERO = 1e-9
# Unknowns that depend on each other are solved in turn, up to this many times.
_MOST_SWEEPS = 1000
# After this many, every third sweep goes on to where those before it lead.
_PLAIN_SWEEPS = 6
# A guess is given up after this many turns.
_GUESS_TURNS = 4

# A search that has ended has one of these in place of the number of its turn.
_AT_ROOT = -1.0
_AT_LOW = -2.0
_AT_HIGH = -3.0
_GIVEN_UP = -4.0


class _Bracket(NamedTuple):
    """What the search for one root carries from turn to turn."""

    x: Value
    turn: Value
    near: Value  # the highest x whose residual has the sign of the first
    far: Value  # the lowest with the other sign, or infinity
    first_residual: Value
    last_x: Value
    last_slope: Value


def _halley_step(search: _Bracket, residual: Value, slope: Value) -> Value:
    """Returns Newton's step, corrected by the bend that the last two slopes show."""
    newton = -residual / slope
    span = (search.x - search.last_x) * slope
    corrected = span + newton * (slope - search.last_slope) * 0.5
    factor = span / corrected
    return where((factor > 0.5) & (factor < 2.0), newton * factor, newton)


def _at_start(search: _Bracket, residual: Value, slope: Value, low: Value, high: Value) -> _Bracket:
    return _Bracket(low, lift(0.0), low, lift(math.inf), lift(0.0), low, lift(0.0))


def _at_guess(search: _Bracket, residual: Value, slope: Value, low: Value, high: Value) -> _Bracket:
    turn = where((search.x > low) & (search.x < high), 0.0, _GIVEN_UP)
    return search._replace(turn=turn, last_x=search.x, last_slope=lift(0.0))


def _next_from_guess(
    search: _Bracket, residual: Value, slope: Value, low: Value, high: Value, tolerance: float
) -> _Bracket:
    x, step, is_going = search.x, _halley_step(search, residual, slope), search.turn >= 0.0
    turn = where(abs(step) <= abs(x) * tolerance, _AT_ROOT, search.turn + 1.0)
    goes_well = (x + step > low) & (x + step < high) & (turn < _GUESS_TURNS) & (abs(slope) < math.inf)
    turn = where(is_going, where(goes_well, turn, _GIVEN_UP), search.turn)
    return search._replace(x=where(is_going, x + step, x), turn=turn, last_x=x, last_slope=slope)


def _at_start_unless_found(search: _Bracket, *given: Value) -> _Bracket:
    return _Bracket(*(where(equal(search.turn, _AT_ROOT), a, b) for a, b in zip(search, _at_start(search, *given))))


def _next(search: _Bracket, residual: Value, slope: Value, low: Value, high: Value, tolerance: float) -> _Bracket:
    x = search.x
    first_residual = where(equal(search.turn, 0.0), residual, search.first_residual)
    is_beyond = where(first_residual < 0.0, residual, -residual) > 0.0
    near = where(is_beyond, search.near, x)
    far = where(is_beyond, x, search.far)
    step = _halley_step(search, residual, slope)
    proposal = x + step
    is_inside = (proposal > near) & (proposal < lesser(far, high)) & (search.turn < _NEWTON_TURNS)
    new = where(is_inside, proposal, lesser((near + far) * 0.5, high))
    turn = search.turn + 1.0

    # Each way to end overrules those above it.
    has_no_root = near >= high
    prefers_high = abs(residual) < abs(first_residual)
    new = where(has_no_root, where(prefers_high, high, low), new)
    turn = where(has_no_root, where(prefers_high, _AT_HIGH, _AT_LOW), turn)
    size = abs(x) + (high - low) * _NEAR_ZERO
    rounding = 2e-7 if x.is_single else 4e-16
    turn = where((far - near <= size * rounding) | (turn > _MOST_TURNS), _AT_ROOT, turn)
    is_close = (abs(step) <= size * tolerance) & (abs(slope) < math.inf)
    is_exact = equal(residual, 0.0)
    new = where(is_exact, x, where(is_close, greater(low, lesser(high, proposal)), new))
    turn = where(is_close | is_exact, _AT_ROOT, turn)
    # A formula such as F/(F + M) may have no value at the very end of the range.
    starts_again = equal(x, low) & (low < high)
    is_undefined = unequal(residual, residual) | ~(low <= high)
    inside = low + greater((high - low) * _NEAR_ZERO, abs(low) * 4 * rounding)
    new = where(is_undefined, where(starts_again, inside, math.nan), new)
    turn = where(is_undefined, where(starts_again, 0.0, _AT_ROOT), turn)

    is_going = search.turn >= 0.0
    return _Bracket(where(is_going, new, x), where(is_going, turn, search.turn), near, far, first_residual, x, slope)


class _RootSearch:
    """The search for some `Unknowns`, with the slope of each residual by its own unknown."""

    def __init__(self, code: RowCode, unknowns: Unknowns, body: Sequence[Assignment], exp_degree: int | None) -> None:
        self.code = code
        self.unknowns = unknowns
        self.carried = [unknowns.rows, *(code.rows_like(unknowns.rows) for _ in _Bracket._fields[1:])]
        self.turns, self._goes_on = self.carried[1], code.row()
        by_unknown = Tangents(code, exp_degree)
        by_unknown.differentiate_by(unknowns.rows)
        self.with_slopes = code.fragment(lambda: _write_all(by_unknown, body))
        self.slopes = by_unknown.of(unknowns.residuals)

    def _move(self, rule: Callable[..., _Bracket]) -> None:
        def moved(*values: Value) -> list[Value]:
            *carried, residual, slope, low, high, any_going = values
            search = rule(_Bracket(*carried), residual, slope, low, high)
            return [*search, where(search.turn >= 0.0, 1.0, any_going)]

        unknowns = self.unknowns
        # The first element starts the flag afresh.
        so_far = joined_rows([ZERO_ROW, *[self._goes_on] * (len(unknowns.rows) - 1)])
        read = unknowns.residuals, self.slopes, unknowns.low, unknowns.high, so_far
        self.code.assign([*self.carried, self._goes_on], moved, *self.carried, *read)

    def _search(self, first: Callable[..., _Bracket], following: Callable[..., _Bracket], tolerance: float) -> None:
        self._move(first)
        with self.code.while_any(self._goes_on):
            self.code.add(self.with_slopes)
            self._move(functools.partial(following, tolerance=tolerance))

    def solve(self, tolerance: float, has_guess: bool) -> None:
        """Any guess is in the rows of the unknowns."""
        if has_guess:
            self._search(_at_guess, _next_from_guess, tolerance)
        self._search(_at_start_unless_found if has_guess else _at_start, _next, tolerance)

    def correct_tangents(self, tangents: Tangents) -> None:
        """Moves each unknown's derivative so that its residual's becomes zero. One at an end moves with that."""

        def corrected(dx: Value, d_residual: Value, slope: Value, turn: Value, d_low: Value, d_high: Value) -> Value:
            at_root = where(equal(d_residual, 0.0), dx, dx - d_residual / slope)
            return where(equal(turn, _AT_ROOT), at_root, where(equal(turn, _AT_LOW), d_low, d_high))

        unknowns = self.unknowns
        dx, d_residual, d_low, d_high = map(tangents.of, vars(unknowns).values())
        self.code.assign(dx, corrected, dx, d_residual, self.slopes, self.turns, d_low, d_high)


def _write_all(tangents: Tangents, body: Sequence[Assignment]) -> None:
    for assignment in body:
        tangents.write(assignment)


@contextlib.contextmanager
def _until_settled(code: RowCode, rows: Array, tolerance: float, ends: Sequence[Array] = ()) -> Iterator[None]:
    """Repeats what is within until these rows stop changing. They become NaN if they never do.

    Fleets that take most of a stock settle slowly, each change a fixed share of the last. Aitken's method sums that
    series. It keeps the rows between any `ends`.
    """
    earlier, last_change = (code.rows(len(rows)) for _ in range(2))
    goes_on, sweeps, gain = code.rows(3)
    change, size, overlap, square = sums = list(code.rows(4))

    def judged(new: Value, old: Value, last: Value, is_going: Value, *sums: Value) -> list[Value]:
        new = where(is_going > 0.0, new, old)
        move = new - old
        widest = [greater(abs(move), sums[0]), greater(abs(new), sums[1])]
        return [new, move, *widest, sums[2] + move * last, sums[3] + last * last]

    def gain_of(change: Value, size: Value, overlap: Value, square: Value, count: Value) -> list[Value]:
        ratio = overlap / square
        is_going = change > size * tolerance
        is_due = (count > _PLAIN_SWEEPS) & equal(floor(count / 3.0) * 3.0, count)
        return [flag(is_going), where(is_going & is_due & (ratio < 0.9999), ratio / (1.0 - ratio), 0.0)]

    def extrapolated(x: Value, move: Value, gain: Value, is_going: Value, count: Value, *ends: Value) -> Value:
        x = x + move * gain
        return where(is_going * count > _MOST_SWEEPS, math.nan, greater(ends[0], lesser(ends[1], x)) if ends else x)

    code.assign([goes_on, sweeps], lambda: [1.0, 0.0])
    code.fill(last_change, 0.0)
    with code.while_any(goes_on):
        code.copy(earlier, rows)
        yield
        code.assign([*sums, sweeps], lambda count: [0.0, 0.0, 0.0, 0.0, count + 1.0], sweeps)
        code.assign([rows, last_change, *sums], judged, rows, earlier, last_change, goes_on, *sums)
        code.assign([goes_on, gain], gain_of, change, size, overlap, square, sweeps)
        code.assign(rows, extrapolated, rows, last_change, gain, goes_on, sweeps, *ends)


def write_implicit(
    code: RowCode,
    implicit: Implicit,
    tangents: Tangents,
    is_moved: bool,
    tolerance: float,
    guesses: Mapping[int, int] | None,
) -> None:
    """Writes the search for the unknowns, and then the body at the roots.

    A search ends once its relative step is below the tolerance, which leaves an error of about its square.
    `guesses` has, for the row of each unknown, the row of a number to start from.
    """
    groups = [_RootSearch(code, unknowns, implicit.body, tangents.exp_degree) for unknowns in implicit.groups]
    rows = joined_rows([unknowns.rows for unknowns in implicit.groups])
    is_coupled = len(groups) > 1
    settled = max(tolerance**2, 1e-13)
    ends = [joined_rows([getattr(unknowns, end) for unknowns in implicit.groups]) for end in ("low", "high")]
    if guesses:
        guessed = joined_rows([guesses[row] for row in rows.tolist()])
        code.assign(rows, lambda guess, low: where(guess > low, guess, low), guessed, ends[0])
    elif is_coupled:
        code.copy(rows, ends[0])
    with _until_settled(code, rows, settled, ends) if is_coupled else contextlib.nullcontext():
        for group in groups:
            group.solve(tolerance, bool(guesses))
    moves = tangents.follow(rows) if is_moved else None
    body = code.fragment(lambda: _write_all(tangents, implicit.body))
    if moves is not None:
        code.fill(moves, 0.0)
        for group in groups:
            code.add(group.with_slopes)
        with _until_settled(code, moves, settled) if is_coupled else contextlib.nullcontext():
            for group in groups:
                code.add(body)
                group.correct_tangents(tangents)
    code.add(body)
