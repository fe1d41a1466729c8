"""The replicates of a sweep: how many, with which random numbers and parameters, and what is kept of them."""

import dataclasses
import os
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, warn
from .._model.restart import Restart
from .._model.spec import Spec
from .._options.table import MOST_REPLICATES, Options
from .draws import Draws

REPLICATES, QUANTILES = 200, (0.05, 0.5, 0.95)

# A double holds a seed exactly up to here.
_LARGEST_SEED = 2**52 - 1

# With this many replicates for each draw, it hardly matters that some have one more.
_EVEN_ENOUGH = 20


@dataclass(frozen=True)
class Sampling:
    replicates: int
    seed: int
    draws: dict[str, Array]  # a value of each parameter for each replicate
    quantiles: tuple[float, ...]
    is_single: bool  # it is saved as a run without noise would be
    n_draws: int  # the rows of their table, which the replicates go through in turn; or 0
    restart: Restart | None = None
    step: float | None = None  # for a random model
    in_single_precision: bool = False
    stops_early: bool = False  # only risks are kept, so a run is of no more use once it has reached every limit


def _refuse_what_does_not_fit(spec: Spec, options: Options) -> None:
    if options.sensitivity:
        raise InputError("replicates have no derivatives. For those of the model without noise, add --replicates 0.")
    if options.draws is not None and (options.attractor or options.all_equilibria):
        raise InputError("with draws there is no one model, so there are no equilibria or attractors")
    if spec.is_random and (options.rtol or options.method):
        raise InputError("random runs have a method of their own, and no rtol. To set their step, use dt.")
    if options.each_replicate and options.quantiles:
        raise InputError("each_replicate saves the runs in place of statistics, so it cannot go with quantiles")
    if options.seed > _LARGEST_SEED:
        raise InputError(f"the seed must be at most {_LARGEST_SEED}")


def _warn_of_uneven_use(draws: Draws, replicates: int) -> None:
    rows = draws.count
    advice = f"Use a multiple of {draws.count:,} for --replicates, or leave it out."
    if replicates < rows:
        warn(
            f"{replicates:,} replicates take only the first of the {rows:,} draws, so {rows - replicates:,} rows are "
            f"left out. {advice}"
        )
    # The draws of a fit are in no order, so it does not matter which of them count more.
    elif replicates % rows and replicates < _EVEN_ENOUGH * rows and not draws.is_fit:
        warn(
            f"with {replicates:,} replicates, the first {replicates % rows:,} of the {rows:,} draws count more "
            f"than the other rows. {advice}"
        )


def sampling_of(spec: Spec, table: Draws | None, options: Options, command: str) -> tuple[Sampling | None, Options]:
    """Returns the sampling, or None for runs without replicates; and the options with its replicates and quantiles."""
    draws = table.columns if table else {}
    wants_many = command == "sweep" or options.each_replicate or bool(options.quantiles)
    if table:
        usual = table.count
    elif spec.is_random:
        usual = REPLICATES if wants_many else 1
    else:
        usual = 0
    if not (count := usual if options.replicates is None else options.replicates):
        if draws or options.each_replicate or options.quantiles:
            raise InputError("draws, quantiles and each_replicate need replicates, from noise, draws or --replicates N")
        return None, dataclasses.replace(options, replicates=0)
    if count > MOST_REPLICATES:
        source = options.draws if isinstance(options.draws, str | os.PathLike) else "the draws"
        raise InputError(f"{source}: {count:,} rows is too many; the limit is {MOST_REPLICATES:,} replicates")
    _refuse_what_does_not_fit(spec, options)
    if table:
        _warn_of_uneven_use(table, count)
    is_single = options.replicates is None and not draws and not wants_many
    quantiles = options.quantiles or QUANTILES
    each = options.each_replicate or is_single
    rows = {name: np.resize(column, count) for name, column in draws.items()}
    options = dataclasses.replace(options, replicates=count, quantiles=quantiles, each_replicate=each)
    of_table = (table.count, table.restart) if table else (0, None)
    return Sampling(count, options.seed, rows, quantiles, is_single, *of_table), options
