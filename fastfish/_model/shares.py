"""Observations that are shares over their last index, as of a catch by age or by length."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .formula import Formula, reading
from .spec import Observed, Quantity, Spec


def as_shares(place: str, parts: Mapping[str, Observed]) -> dict[str, Observed]:
    """Returns the series of one whole, scaled to sum to 1 at each time. A time with nothing in it is left out."""
    (first_name, first), *others = parts.items()
    if not others:
        raise InputError(f"{place}: a {first.error.name} error needs an index with two or more labels, to share over")
    for name, other in others:
        for lacking, has_it in ((first_name, other), (name, first)):
            for time in sorted(set(has_it.times) - set(parts[lacking].times))[:1]:
                raise InputError(
                    f"{place}: {has_it.place(has_it.times.index(time))}: {lacking} has no value at {time:g}, where "
                    "others have. Shares need all of them or none; write 0 if none were caught."
                )
        for key in (key for key in first.error.arguments if other.formulas[key] != first.formulas[key]):
            raise InputError(f"{place}: {key} is of the whole sample, so it cannot depend on the last index")
    if any(len(set(part.times)) < len(part.times) for part in parts.values()):
        raise InputError(f"{place} has two samples of shares at one time. Add them up, or make two series of them.")
    orders = [np.argsort(part.times) for part in parts.values()]
    totals = np.sum([np.array(part.values)[order] for part, order in zip(parts.values(), orders)], axis=0)
    if not (is_kept := totals > 0).any():
        raise InputError(f"{place} has only zeros")

    def scaled(part: Observed, rows: list[int]) -> Observed:
        times, lines = tuple(part.times[row] for row in rows), tuple(part.lines[row] for row in rows if part.lines)
        values = tuple((np.array(part.values)[rows] / totals[is_kept]).tolist())
        return replace(part, times=times, values=values, lines=lines, whole=first_name)

    return {name: scaled(part, order[is_kept].tolist()) for (name, part), order in zip(parts.items(), orders)}


def with_expected_shares(spec: Spec) -> Spec:
    """Returns the model with each `expect` of shares scaled as its values are."""
    observations, wholes = dict(spec.observations), dict[str, Quantity]()
    of_shares = (pair for pair in spec.observations.items() if pair[1].whole)
    for whole, pairs in itertools.groupby(of_shares, lambda pair: f"whole of {pair[1].whole}"):
        parts = dict(pairs)
        terms = tuple(part.formulas["expect"] for part in parts.values())
        wholes[whole] = Quantity(Formula("sum", terms, "+" * len(terms)), "")
        for (name, part), term in zip(parts.items(), terms):
            share = Formula("product", (term, reading(whole)), "*/")
            observations[name] = replace(part, formulas=part.formulas | {"expect": share})
    names = spec.names.with_more(dict.fromkeys(wholes, "definitions"))
    return (
        replace(spec, definitions=spec.definitions | wholes, observations=observations, names=names) if wholes else spec
    )
