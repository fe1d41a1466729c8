"""Each solver as a family of settings. A setting compiles once, and then maps points to end states."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import fastfish as ff
from fastfish._bench.yardstick import BLOCK, numba_rk4, vector_share
from fastfish_kernels import Array
from problems import Form, Problem
from timing import in_turns

Run = Callable[[Array], Array]
MOST_STEPS = 20_000


@dataclass(frozen=True)
class Variant:
    """One way to use a solver. `make` takes a tolerance, or a step, from `ladder`, which runs from loose to tight."""

    name: str
    ladder: tuple[float, ...]
    make: Callable[[float], Run]
    is_fixed_step: bool = False

    @property
    def tighter(self) -> float:
        """The share of its tolerance, or of its step, with which a second run would check the first."""
        return 0.7 if self.is_fixed_step else 0.1


def _ladder(loose: int, tight: int, per_decade: int) -> tuple[float, ...]:
    return tuple(np.logspace(-loose, -tight, (tight - loose) * per_decade + 1).tolist())


def _steps(problem: Problem) -> tuple[float, ...]:
    return tuple((problem.t_end / np.geomspace(100, 8000, 40).round()).tolist())


def fastfish_run(problem: Problem, **solver: Any) -> Run:
    """Returns a whole sweep in memory, with its pilot, its chunks and its labelled result."""
    states = list(problem.model.states)

    def run(points: Array) -> Array:
        result = ff.sweep(problem.model, points=dict(zip(problem.ranges, points)), keep=states, workers=1, **solver)
        return np.array([result[name].values for name in states])

    return run


def fastfish_variants(problem: Problem) -> Iterator[Variant]:
    def make(method: str, rtol: float) -> Run:
        return fastfish_run(problem, method=method, rtol=rtol)

    for method, ladder in (("rk4", _ladder(2, 6, 4)), ("dop853", _ladder(3, 14, 3)), ("taylor", _ladder(4, 14, 3))):
        yield Variant(method, ladder, functools.partial(make, method))
    yield Variant("dt", _steps(problem), lambda dt: fastfish_run(problem, dt=dt), is_fixed_step=True)


def default_variants(problem: Problem) -> Iterator[Variant]:
    """Yields fastfish with no option given, so the check of each run's error is included."""
    yield Variant("accuracy", (1e-3,), lambda _: fastfish_run(problem))


def _heyoka_system(problem: Problem, form: Form) -> list[Any]:
    import heyoka

    y = heyoka.make_vars(*(f"y{i}" for i in range(len(problem.start))))
    return list(zip(y, problem.rates_in(form, heyoka.time, y, [heyoka.par[k] for k in range(3)], heyoka.exp)))


def heyoka_run(problem: Problem, form: Form, batch: int, longest: float, tolerance: float) -> Run:
    import heyoka

    start = np.repeat(problem.start_in(form)[:, None], batch, axis=1)
    options = {"tol": tolerance, "fast_math": True, "force_avx512": batch >= 8}
    solver = heyoka.taylor_adaptive_batch(_heyoka_system(problem, form), start, **options)
    state, parameters = solver.state, solver.pars
    limits = {"max_steps": MOST_STEPS, **({"max_delta_t": longest} if longest < math.inf else {})}

    def run(points: Array) -> Array:
        ends = np.empty((len(start), points.shape[1]))
        for first in range(0, points.shape[1], batch):
            state[:], parameters[:] = start, points[:, first : first + batch]
            solver.set_time(0.0)
            solver.propagate_until(float(problem.t_end), **limits)
            ends[:, first : first + batch] = np.where(solver.time == problem.t_end, state, np.nan)
        return problem.values(form, ends)

    return run


def heyoka_variants(problem: Problem) -> Iterator[Variant]:
    points = problem.points(16)
    runs = {str(batch): heyoka_run(problem, problem.forms[0], batch, 0.5, 1e-10) for batch in (8, 16, 32)}
    times = in_turns({batch: functools.partial(run, points) for batch, run in runs.items()})
    batch = int(min(times, key=lambda batch: np.median(times[batch])))
    for k, form in enumerate(problem.forms):
        # Where exp underflows, a Taylor series cannot see a fleet return; a cap on the step mends that.
        for longest in (math.inf, 0.5) if len(form.logs) > 1 else (math.inf,):
            make = functools.partial(heyoka_run, problem, form, batch, longest)
            yield Variant(f"form {k}, batch {batch}, longest step {longest}", _ladder(2, 15, 1), make)


def reference(problem: Problem, points: Array) -> Array:
    """Returns the ends by state and point, from heyoka in extended precision, checked against SciPy at a few points."""
    import heyoka

    form, real = problem.forms[0], np.longdouble
    start = problem.start_in(form, real)
    solver = heyoka.taylor_adaptive(
        _heyoka_system(problem, form), start, fp_type=real, tol=real(1e-21), compact_mode=True
    )
    ends = np.empty((len(start), points.shape[1]), real)
    for k, point in enumerate(points.T):
        solver.state[:], solver.pars[:], solver.time = start, point, real(0)
        solver.propagate_until(real(problem.t_end), max_delta_t=real(0.5))
        ends[:, k] = solver.state
    want, some = problem.values(form, ends), slice(None, None, points.shape[1] // 8 + 1)
    disagreement = problem.errors(scipy_run(problem, form, "DOP853", 1e-13)(points[:, some]), want[:, some]).max()
    assert disagreement < 1e-8, f"the references differ by {disagreement}"
    return want


def scipy_run(problem: Problem, form: Form, method: str, tolerance: float, atol: float | None = None) -> Run:
    def end(p: list[float]) -> Array:
        def rates(t: float, y: Array) -> list[float]:
            return problem.rates_in(form, t, y.tolist(), p, lambda u: math.exp(min(u, 300)))

        with np.errstate(all="ignore"):
            span, start = (0, problem.t_end), problem.start_in(form)
            solution = solve_ivp(rates, span, start, method, rtol=tolerance, atol=atol or tolerance)
        return solution.y[:, -1] * (1 if solution.success else np.nan)

    return lambda points: problem.values(form, np.array([end(p) for p in points.T.tolist()]).T)


def scipy_variants(problem: Problem) -> Iterator[Variant]:
    for method in ("LSODA", "DOP853"):
        yield Variant(method, _ladder(4, 12, 1), functools.partial(scipy_run, problem, problem.forms[0], method))


@functools.cache
def _diffrax_compiled(rates_in: Any, form: Form, method: str, start: tuple[float, ...], t_end: float) -> Any:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, p: jax.numpy.stack(rates_in(form, t, y, p, jax.numpy.exp)))

    def end(p: Any, rtol: Any, atol: Any) -> Any:
        solution = diffrax.diffeqsolve(
            *(term, getattr(diffrax, method)(), 0.0, t_end, None, jax.numpy.array(start), p),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
            max_steps=MOST_STEPS,
            throw=False,
        )
        return jax.numpy.where(solution.result == diffrax.RESULTS.successful, solution.ys[-1], np.nan)

    return jax.jit(jax.vmap(end, in_axes=(1, None, None), out_axes=1))


def diffrax_run(
    problem: Problem, form: Form, method: str, batch: int, tolerance: float, atol: float | None = None
) -> Run:
    solve = _diffrax_compiled(problem.rates_in, form, method, tuple(problem.start_in(form)), float(problem.t_end))

    def run(points: Array) -> Array:
        ends = [solve(points[:, k : k + batch], tolerance, atol or tolerance) for k in range(0, points.shape[1], batch)]
        return problem.values(form, np.hstack(ends))

    return run


def diffrax_variants(problem: Problem) -> Iterator[Variant]:
    make, points = functools.partial(diffrax_run, problem, problem.forms[0]), problem.points(4)
    runs = {str(batch): functools.partial(make("Tsit5", batch, 1e-6), points) for batch in (16, 64)}
    times = in_turns(runs, 2)
    batch = int(min(times, key=lambda size: times[size].min()))
    yield Variant(f"Tsit5, batch {batch}", _ladder(3, 8, 2), functools.partial(make, "Tsit5", batch))
    yield Variant(f"Dopri8, batch {batch}", _ladder(4, 13, 1), functools.partial(make, "Dopri8", batch))


@functools.cache
def _numba_compiled(problem: Problem, form: Form, real: Any, in_stages: bool, block: int) -> Any:
    return numba_rk4(functools.partial(problem.rates_in, form), len(problem.start), 3, real, in_stages, block)


def numba_run(
    problem: Problem,
    logs: tuple[int, ...],
    h: float,
    real: Any = np.float64,
    in_stages: bool = False,
    block: int = BLOCK,
) -> Run:
    """Returns a run of RK4 at a fixed step."""
    form = Form(logs, problem.as_written.units)
    steps = round(problem.t_end / h)
    ends = _numba_compiled(problem, form, real, in_stages, block)
    return lambda points: problem.values(form, ends(problem.start_in(form), points, problem.t_end / steps, steps))


def quicker_layout(problem: Problem, logs: tuple[int, ...], real: Any) -> bool:
    """Returns whether a loop for each stage beats one for each step. The winner must be vectorised."""
    points = problem.points(16)
    runs = {str(staged): numba_run(problem, logs, problem.t_end / 1000, real, staged) for staged in (False, True)}
    times = in_turns({name: functools.partial(run, points) for name, run in runs.items()}, 5)
    in_stages = bool(np.median(times["True"] / times["False"]) < 1)
    compiled = _numba_compiled(problem, Form(logs, problem.as_written.units), real, in_stages, BLOCK)
    assert vector_share(compiled) > 0.8, "the loop was not vectorised"
    return in_stages


def numba_variants(problem: Problem) -> Iterator[Variant]:
    for logs, real in itertools.product(dict.fromkeys(form.logs for form in problem.forms), (np.float32, np.float64)):
        in_stages = quicker_layout(problem, logs, real)
        name = f"{real.__name__}, {len(logs)} logarithms, a loop for each {'stage' if in_stages else 'step'}"
        make = functools.partial(numba_run, problem, logs, real=real, in_stages=in_stages)
        yield Variant(name, _steps(problem), make, is_fixed_step=True)


def plain_numba_variants(problem: Problem) -> Iterator[Variant]:
    for logs in dict.fromkeys(form.logs for form in problem.forms):
        yield Variant(
            f"{len(logs)} logarithms",
            _steps(problem),
            functools.partial(numba_run, problem, logs, block=1),
            is_fixed_step=True,
        )


SOLVERS = {
    "fastfish": fastfish_variants,
    "defaults": default_variants,
    "heyoka": heyoka_variants,
    "Numba": numba_variants,
    "plain Numba": plain_numba_variants,
    "diffrax": diffrax_variants,
    "SciPy": scipy_variants,
}
