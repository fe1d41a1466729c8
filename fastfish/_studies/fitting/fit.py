"""`fit`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fastfish_kernels import Mask, clearance

from ..._engine.cautions import of_several_roots
from ..._engine.execute import Progress
from ..._engine.machine import usable_cores
from ..._errors import InputError, unknown, warn
from ..._files import netcdf
from ..._files.destination import PathLike, claimed
from ..._files.netcdf import Chains
from ..._model.formula import reading
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import behind, constant_values
from ..._model.priors import is_within_cutoff
from ..._model.series_use import Reader, series_warnings
from ..._model.spec import Spec
from ..._model.totals import with_totals
from ..._options.table import Options, documents_options
from ..._plots.api import draw_result
from ..._plots.canvas import check_picture
from ..._results.fit_layout import for_file
from ..._xarray import xr
from ..values import MOST_RANGES, plain, ranges_and_numbers
from .bands import BandSource, bands_of
from .curvature import curvature_at
from .dataset import Findings, as_dataset, for_arviz
from .density import quantities
from .doubts import doubts, in_words
from .estimation import FEW_ESTIMATES, Estimation, FitSettings
from .fitter import Fitter
from .likelihood import ObservedModel
from .noise import doubts_of_noise, is_random_within_data, of_few_observations
from .posterior import Posterior
from .posterior_density import Priors
from .ranges import Ranges
from .residuals import failed_tests, residual_tests
from .retrospective import failed_checks, kept_by_peel, retrospective
from .stages import Stages
from .state_space.model import LatentModel
from .state_space.stages import StateSpaceStages

# A share of divergent paths above this may bias the draws.
_TOO_DIVERGENT = 0.002


class Fit(dict[str, Any]):
    """What the command prints as JSON. `dataset` is what it saves."""

    dataset: xr.Dataset


def _check_observations(spec: Spec, n_estimated: int) -> None:
    if not spec.observations:
        raise InputError(f"{spec.name} has no [observations] to fit")
    slack = clearance(max(abs(spec.t_start), abs(spec.t_end)))
    for name, observed in spec.observations.items():
        for row, time in enumerate(observed.times):
            if not spec.t_start - slack <= time <= spec.t_end + slack - max(observed.over - (spec.time_step or 0), 0):
                what = f"total from {time:g} to {time + observed.over:g}" if observed.over else f"time {time:g}"
                raise InputError(
                    f"observations {name!r}: {observed.place(row)}: the {what} is outside the run, "
                    f"which goes from {spec.t_start:g} to {spec.t_end:g}. "
                    f"Change {'t_start' if time < spec.t_start else 't_end'}."
                )
    if (count := sum(len(observed.times) for observed in spec.observations.values())) < n_estimated:
        places = "; ".join(
            f"{name!r} has {len(observed.times)}, up to {observed.place(len(observed.times) - 1)}"
            for name, observed in spec.observations.items()
        )
        raise InputError(
            f"there are fewer observations, {count}, than the {n_estimated} parameters to estimate: {places}"
        )


def _derived(spec: Spec, keys: Sequence[str], estimated: Sequence[str], given: Sequence[str]) -> tuple[str, ...]:
    """Returns the further quantities to estimate. One with indices stands for all its elements."""
    constants = [name for name, definition in spec.definitions.items() if not spec.reads(definition.formula)]
    names = [spec.names.canonical(key) for key in keys]
    for name in names:
        known = [*spec.parameters, *constants, *spec.states, *spec.outputs]
        if (whole := spec.declaration_of(name)) not in known:
            advice = 'A derived value is a parameter with a formula, such as msy = "r*K/4".'
            raise InputError(f"{unknown('quantity', name, known)} {advice}")
        if not behind(spec, [reading(whole)], given) & {*map(spec.declaration_of, estimated), *spec.states}:
            raise InputError(f"{name} depends on no estimated parameter, so it has no interval")
    derived = tuple(dict.fromkeys(spec.names.all_elements([name for name in names if name not in estimated])))
    if spec.names.indices and len(derived) > FEW_ESTIMATES:
        raise InputError(
            f"{len(derived):,} further quantities are too many; the limit is {FEW_ESTIMATES}. Name elements."
        )
    return tuple(name for name in derived if name not in estimated)


def _of_series(spec: Spec, estimated: Sequence[str], fixed: Mapping[str, float], derived: Sequence[str]) -> list[str]:
    """Refuses series that lack values for the fit, and returns warnings of how it reads them."""
    last = max(max(observed.times) for observed in spec.observations.values())
    readers = [
        Reader(f"{key} {name}", formula, np.array(seen.times))
        for name, seen in spec.observations.items()
        for key, formula in seen.formulas.items()
    ]
    readers += [Reader(name, reading(name), np.array([last])) for name in map(spec.declaration_of, derived)]
    return series_warnings(spec, last, constant_values(spec, fixed, estimated), readers)


def _estimation(declared: Spec, values: Mapping[str, Any], options: Options) -> ObservedModel | LatentModel:
    ends, fixed = ranges_and_numbers(declared, values)
    if not 0 < len(ends) <= MOST_RANGES:
        raise InputError(
            f"fit needs 1 to {MOST_RANGES:,} parameters to estimate, each with a range: NAME=LO:HI. "
            f"It was given {len(ends):,}."
        )
    for name in (name for name in ends if declared.names.size(name) > 1):
        stars = ", ".join("*" * len(declared.names.shape(name)))
        warn(f'{name} is estimated as one value for all its elements. To estimate each, write "{name}[{stars}]=LO:HI".')
    _check_observations(declared, len(ends))
    derived = _derived(declared, options.of, list(ends), [*ends, *fixed])
    spec = with_totals(declared)
    _of_series(spec, list(ends), fixed, derived)
    ranges = Ranges(declared, ends)
    return (LatentModel if options.state_space else ObservedModel)(declared, ranges, fixed, derived)


def _asked(model: Estimation, options: Options) -> FitSettings:
    spec, names = model.declared, [*model.ranges.names, *model.derived]
    if options.profile is None:
        further = spec.names.all_elements([spec.names.canonical(key) for key in options.of])
        wanted = set(names if len(model.ranges) <= FEW_ESTIMATES else further)
    elif options.profile == ("none",) and "none" not in names:
        wanted = set()
    else:
        wanted = set()
        for key in options.profile:
            name = spec.names.canonical(re.sub(r"\[[*, ]+\]$", "", key))
            if not (matching := {other for other in names if name in (other, spec.declaration_of(other))}):
                raise InputError(f"profile: {unknown('estimate', key, names)} A further quantity needs `of` too.")
            wanted |= matching
    return FitSettings(tuple(k for k, name in enumerate(names) if name in wanted), options.starts)


def _summary(posterior: Posterior, k: int) -> dict[str, Any]:
    draws = posterior.draws[k, 0]
    figures = {"mean": draws.mean(), "sd": draws.std(ddof=1), "rhat": posterior.rhat[k], "ess": posterior.ess[k]}
    figures["ess_tail"] = posterior.ess_tail[k]
    interval = list(map(plain, np.quantile(draws, [0.025, 0.975])))
    return {**{key: plain(v) for key, v in figures.items()}, "interval": interval}


def _findings(
    fitter: Fitter, priors: Priors | None, peels: list[list[Mask]], options: Options, progress: Progress
) -> Findings:
    model = fitter.model
    optima = fitter.optima()
    names = [*model.ranges.names, *model.derived]
    profiles = {names[profile.quantity]: profile for profile in fitter.profiles(optima)}
    best = optima.points[:1]
    curvature = curvature_at(fitter.density, best)
    posterior = fitter.posterior(optima, priors, options.posterior) if priors and options.posterior else None
    if posterior:
        others = model.ranges.coordinates(posterior.draws[: len(model.ranges), 0].T), BandSource.POSTERIOR
    elif profiles.keys() >= set(model.ranges.names):
        within = [profile.points.u[is_within_cutoff(profile.rises)] for profile in profiles.values()]
        others = np.concatenate(within), BandSource.PROFILES
    else:
        others = curvature.moves, BandSource.HESSIAN
    residuals = fitter.residuals(best.u)
    bands = bands_of(fitter, best.u, *others)
    at_estimate, last = bands.at_estimate, np.abs(bands.times - model.data.times[-1]).argmin()
    for k, name in ((k, name) for k, name in enumerate(model.derived) if name in model.path_names):
        row = model.path_names.index(name) - len(model.path_names)
        band = (float(values[row, last]) for values in (at_estimate.median, at_estimate.low, at_estimate.high))
        curvature.widen(len(model.ranges) + k, best.derived[0, k], *band)
    intervals = {name: profiles[name].ends if name in profiles else ends for name, ends in zip(names, curvature.ends)}
    retro = retrospective(fitter, optima, peels, progress) if peels else None
    return Findings(optima, profiles, intervals, curvature.standard_errors, posterior, residuals, bands, retro)


def _of_sampler(posterior: Posterior | None) -> list[str]:
    if not posterior or posterior.divergent_share <= _TOO_DIVERGENT:
        return []
    return [
        f"{posterior.divergent_share:.1%} of the sampler's paths diverged, so the draws may miss a narrow part of the "
        "posterior, or its edge. Narrower ranges, or priors, may help."
    ]


def _of_noise(model: Estimation, result: Fit) -> list[str]:
    is_random = is_random_within_data(model, result["estimate"])
    if isinstance(model, LatentModel):
        idle = "nothing in the model is random up to its last observation, so this is the fit without --state-space"
        return [*doubts_of_noise(model, result), *([] if is_random or result["on_bound"] else [idle])]
    left_out = (
        "the model is random within its data, but this fit leaves its noise out, so the intervals are too narrow. "
        "Add --state-space."
    )
    return [left_out] if is_random else []


def _result(fitter: Fitter, found: Findings) -> Fit:
    model, posterior, retro = fitter.model, found.posterior, found.retrospective
    best = found.optima.points[:1]
    result = Fit(
        estimate=dict(zip(found.intervals, map(plain, quantities(model.ranges, best)[0]))),
        standard_error=dict(zip(found.intervals, map(plain, found.standard_errors))),
        interval={
            name: [None if end.is_open else plain(end.value) for end in ends] for name, ends in found.intervals.items()
        },
        interval_method={name: "profile" if name in found.profiles else "hessian" for name in found.intervals},
        nll=float(best.nll[0]),
        **({"nll_error": fitter.settings["nll_error"]} if isinstance(model, LatentModel) else {}),
        aic=2 * float(best.nll[0]) + 2 * len(model.ranges),
        n_observations=sum(len(observed.times) for observed in model.spec.observations.values()),
        **(
            {"posterior": {name: _summary(posterior, k) for k, name in enumerate(found.intervals)}} if posterior else {}
        ),
        residual_tests=residual_tests(model.declared, found.residuals, isinstance(model, LatentModel)),
        **({"mohn_rho": retro.mohn_rho, "mase": retro.mase} if retro else {}),
        **doubts(fitter.density, found.optima, found.intervals, found.profiles),
    )
    result["warnings"] = [
        *in_words(result, found.optima, found.profiles, fitter),
        *_of_sampler(posterior),
        *_of_series(model.spec, model.ranges.names, model.fixed, model.derived),
        *_of_noise(model, result),
        *of_few_observations(model),
        *of_several_roots(model.declared, model.given(model.ranges.values(best.u))),
        *failed_tests(result["residual_tests"]),
        *(failed_checks(model.declared, retro) if retro else ()),
    ]
    return result


def _fitted(estimation: ObservedModel | LatentModel, options: Options, progress: Progress) -> tuple[Fit, Chains | None]:
    asked = _asked(estimation, options)
    priors = Priors(estimation) if options.posterior else None
    peels = kept_by_peel(estimation, options.retro) if options.retro else []
    workers = options.workers or usable_cores()
    with ThreadPoolExecutor(workers, "fastfish") as pool:
        if isinstance(estimation, LatentModel):
            fitter: Fitter = StateSpaceStages(estimation, asked, options.seed, pool, workers, progress)
        else:
            fitter = Stages(estimation, asked, options.max_steps, options.seed, pool, workers, progress)
        found = _findings(fitter, priors, peels, options, progress)
        result = _result(fitter, found)
    for message in result["warnings"]:
        warn(message)
    result.dataset = as_dataset(estimation, result, found, {"seed": str(options.seed), **fitter.settings})
    return result, for_arviz(estimation.declared, list(found.intervals), found.posterior) if found.posterior else None


def run_fit(
    model: ModelLike, values: Mapping[str, Any], options: Options, progress: Progress, show: Callable[[Fit], None]
) -> Fit:
    """Calls `show` before anything is written, so that a full disk does not cost the estimates."""
    estimation = _estimation(spec_of(model), values, options)
    with claimed(options.out, options.overwrite, (".nc",)) as path:
        check_picture(options.plot, options)
        result, chains = _fitted(estimation, options, progress)
        show(result)
        if path:
            netcdf.save(for_file(result.dataset) if chains else result.dataset, path, chains)
    if options.plot is not None:
        draw_result(result.dataset, options, options.plot)
    return result


@documents_options
def fit(
    model: ModelLike,
    values: Mapping[str, Any],
    *,
    of: str | Sequence[str] | None = None,
    posterior: int | None = None,
    state_space: bool = False,
    retro: int | None = None,
    profile: str | Sequence[str] | None = None,
    starts: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    max_steps: int | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Fit:
    """Fits a model to its observations by maximum likelihood, with intervals and, if asked, the posterior.

    Without `state_space` the model runs without its noise, so all error is taken to be that of the observations.

    Parameters
    ----------
    model : str, path or Model
        A model with observations.
    values : mapping
        (low, high) or "LO:HI" for each parameter or start to estimate, and a number for any to fix. A key such as
        "R[*]" estimates each element.
    of : str or list of str, optional
        Further quantities to estimate: parameters with formulas; or states and outputs, at the last observation.
    out : path, optional
        A NetCDF file, which `plot`, `report`, ArviZ and the `draws` of a sweep can read.

    Returns
    -------
    dict
        `estimate`, `standard_error`, `interval` and `interval_method` by name, with None for what the data do not
        set; `nll`, `aic`,
        `residual_tests`, any `posterior`, `nll_error`, `mohn_rho` and `mase`; and `warnings`. Its attribute `dataset`
        is what `out` holds; `plot` and `draws` take either.

    Examples
    --------
    >>> seen = {"times": [1, 2, 3], "values": [0.6, 0.37, 0.22], "expect": "x", "error": "lognormal", "sd": 0.1}
    >>> decay = {"parameters": {"m": 1}, "states": {"x": {"rate": "-m*x", "initial": 1}}, "observations": {"n": seen}}
    >>> result = ff.fit(ff.Model.from_dict(decay), {"m": (0.01, 10)})
    >>> round(result["estimate"]["m"], 3), [round(end, 3) for end in result["interval"]["m"]]
    (0.503, [0.451, 0.555])
    """
    return run_fit(model, values, Options.given(locals()), Progress(), lambda result: None)
