"""Runs a plan into memory, into a file, or lazily."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, warn
from .._files import journal, netcdf
from .._files.destination import check_destination, replacing
from .._options.table import Options
from .._xarray import xr
from .analyses.base import Tally
from .analyses.replicates import EachReplicate
from .checks import check_disk, check_memory, check_memory_to_refine
from .pilot import piloted
from .plan import Plan
from .refined_map import RefinedMap
from .remote import checked, code_digest
from .schedule import Runner, runner
from .tasks import Task, encoded


class Progress:
    """Receives reports of how the work is going. This base class shows nothing."""

    def say(self, message: str) -> None:
        pass

    def update(self, done: int, total: int, what: str = "points") -> None:
        pass


def _dataset(plan: Plan, arrays: Mapping[str, Any], tally: Tally | None = None) -> xr.Dataset:

    variables = {v.name: (plan.dims(v), arrays[v.name], v.attrs) for v in plan.variables}
    return netcdf.with_encoding(xr.Dataset(variables, plan.coordinates(), plan.attributes(tally)))


def _computed(plan: Plan, options: Options, has_pilot: bool = False) -> tuple[xr.Dataset, Tally]:
    check_memory(plan)
    tally = Tally()
    arrays = {v.name: np.empty(plan.shape(v, plan.grid.shape), v.dtype) for v in plan.variables}

    def receive(index: int, result: tuple[dict[str, Any], Tally]) -> None:
        for variable in plan.variables:
            region: Any = (..., *plan.chunks.region(index), *[slice(None)] * len(plan.trailing(variable)))
            arrays[variable.name][region] = result[0][variable.name]
        tally.update(result[1])

    with runner(options, Progress().say) as run:
        plan = piloted(plan, options.workers) if has_pilot else plan
        run(((index, Task.of(plan, index).arrays) for index in range(len(plan.chunks))), receive)
    return _dataset(plan, arrays, tally), tally


def _refined(plan: Plan, run: Runner, progress: Progress, saved: journal.Journal | None = None) -> RefinedMap:
    """Chunks are numbered in the order of their running, which is the same each time. So a journal can stand in."""
    records, numbers, counts = dict(saved.records() if saved else ()), itertools.count(), Tally()

    def receive(number: int, record: bytes) -> None:
        records[number] = record
        if saved:
            saved.append(number, record)
        counts["done"] += journal.tally_in(record)["points"]
        progress.update(counts["done"], counts["begun"])

    def records_of(some: Plan) -> list[bytes]:
        tasks = {next(numbers): Task.of(some, index) for index in range(len(some.chunks))}
        left = {number: task for number, task in tasks.items() if number not in records}
        counts["begun"] += sum(task.part.size for task in left.values())
        run(((number, task.record) for number, task in left.items()), receive)
        return [records.pop(number) for number in tasks]

    return RefinedMap(plan, records_of)


def in_memory(plan: Plan, options: Options) -> xr.Dataset:
    if options.refine:
        check_memory_to_refine(plan)
        with runner(options, Progress().say) as run:
            refined = _refined(plan := piloted(plan, options.workers), run, Progress())
        tally = refined.tally_of_runs
        dataset = _dataset(plan, refined.arrays((slice(None),)), tally)
    else:
        dataset, tally = _computed(plan, options, has_pilot=True)
    plan.warn_of(tally)
    return dataset


def again(plan: Plan, options: Options) -> xr.Dataset:
    """Computes a variant of a plan that has been run, and so warns of nothing a second time."""
    return _computed(plan, options)[0]


def first_runs(plan: Plan, options: Options, count: int) -> xr.Dataset:
    """Returns the first few of the runs behind a plan's statistics."""
    sampling = plan.request.sampling
    analysis = EachReplicate()
    assert sampling
    count = min(count, sampling.replicates)
    few = replace(sampling, replicates=count, draws={name: column[:count] for name, column in sampling.draws.items()})
    request = replace(plan.request, sampling=few)
    variables = tuple(analysis.variables(plan.spec, request.options, []))
    return again(replace(plan, request=request, analyses=(analysis,), variables=variables), options)


def lazily(plan: Plan) -> xr.Dataset:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    if len(plan.chunks) > 1_000_000:
        raise InputError(f"{plan.grid.size:,} points make too many chunks for a lazy result; stream it with out=")
    plan = piloted(plan)
    chunks = plan.chunks
    source = f"fastfish-{plan.fingerprint()}"
    tasks = {(source, index): (checked(Task.of(plan, index).arrays),) for index in range(len(chunks))}
    arrays = {}
    for variable in plan.variables:
        name = f"{variable.name}-{source}"
        leading = plan.leading(variable)
        # These getters unpickle without fastfish, as the tasks do.
        pick, first = operator.itemgetter(variable.name), operator.itemgetter(0)
        before, after = [0] * len(leading), [0] * len(plan.trailing(variable))
        places = ((name, *before, *at, *after) for at in np.ndindex(chunks.counts))
        picks = {place: (pick, (first, key)) for place, key in zip(places, tasks)}
        graph = HighLevelGraph({source: tasks, name: picks}, {source: set(), name: {source}})
        shape = plan.shape(variable, plan.grid.shape)
        meta = np.empty((0,) * len(shape), variable.dtype)
        chunk_shape = plan.shape(variable, chunks.shape)
        arrays[variable.name] = dask.array.Array(graph, name, chunk_shape, meta=meta, shape=shape)
    return _dataset(plan, arrays)


def _saved_chunks(plan: Plan, saved: journal.Journal) -> Iterator[tuple[int, Iterable[Any]]]:
    missing = set(range(len(plan.chunks)))
    for index, record in saved.records():
        missing.discard(index)
        yield index, list(journal.unpack(record))[1:]
    if missing:
        raise OSError(f"{saved.path} was damaged during the sweep")


def _assemble(plan: Plan, chunks: Iterable[tuple[int, Iterable[Any]]], n_bytes: int, draft: Path, tally: Tally) -> None:
    """Each of the `chunks` has its index, and each variable as it is stored."""

    def placed() -> Iterator[tuple[str, tuple[int, ...], Any]]:
        for index, contents in chunks:
            corner = tuple(rows.start for rows in plan.chunks.region(index))
            for variable, content in zip(plan.variables, contents):
                place = (0,) * len(plan.leading(variable)) + corner + (0,) * len(plan.trailing(variable))
                yield (variable.name, place, content)

    variables = {v.name: (plan.dims(v), v.dtype, v.attrs, plan.shape(v, plan.chunks.shape)) for v in plan.variables}
    netcdf.write_chunks(draft, plan.attributes(tally), plan.coordinates(), variables, placed(), n_bytes)


def _assemble_refined(plan: Plan, refined: RefinedMap, draft: Path) -> None:
    n_indices = {variable.name: len(plan.trailing(variable)) for variable in plan.variables}
    regions = map(plan.chunks.region, range(len(plan.chunks)))
    chunks = [encoded(refined.arrays(region), n_indices, plan.chunks.shape) for region in regions]
    n_bytes = sum(len(content) for contents in chunks for content in contents)
    _assemble(plan, enumerate(chunks), n_bytes, draft, refined.tally_of_runs)


def check_output(options: Options) -> Path:
    """Returns the path of a sweep's file. One that exists passes here only if it may be that of an unfinished sweep."""
    assert options.out is not None
    path = check_destination(options.out, overwrite=True)
    if path.suffix.lower() in (".csv", ".png", ".toml", ".html"):
        raise InputError(f"cannot write {options.out}: a sweep is written as NetCDF, so end the name in .nc")
    return check_destination(options.out, options.overwrite or journal.folder_of(path).exists())


def to_file(plan: Plan, options: Options, progress: Progress | None = None) -> Tally:
    """Goes on from whatever an interrupted run of the same plan has left."""
    out, overwrite = options.out, options.overwrite
    assert out is not None
    progress = progress or Progress()
    tally = Tally()
    done = set[int]()
    path = check_output(options)
    # Before the pilot, so that a sweep that cannot fit is refused at once.
    check_disk(plan, path.parent, journal.size_of_all(path))
    if options.refine:
        check_memory_to_refine(plan)
    plan = piloted(plan, options.workers)
    fingerprint = plan.fingerprint()
    earlier = journal.path_of(path, fingerprint)
    # A crash just after the rename leaves both the output and this mark. Writing it again is harmless.
    mark = earlier.with_suffix(".written")
    check_destination(out, overwrite or mark.exists())

    def note(index: int, record: bytes) -> None:
        done.add(index)
        tally.update(journal.tally_in(record))

    def receive(index: int, record: bytes) -> None:
        saved.append(index, record)
        note(index, record)
        progress.update(tally["points"], plan.grid.size)

    saved = journal.Journal(path, fingerprint, code_digest(), plan.grid.size)
    with runner(options, progress.say) as run, saved:
        check_destination(out, overwrite or mark.exists())
        for index, record in saved.records():
            note(index, record)
        if done:
            progress.say(f"Resuming: {tally['points']:,} of {plan.grid.size:,} points are done already.")
        elif not all(same_code := saved.others()):
            warn(f"the unfinished sweep to {out} was made by another release of fastfish, so it is computed again")
        elif same_code:
            progress.say(f"The unfinished sweep to {out} had another model, values or settings. Starting afresh.")
        if refined := _refined(plan, run, progress, saved) if options.refine else None:
            tally = refined.tally_of_runs
        else:
            progress.update(tally["points"], plan.grid.size)
            left = (index for index in range(len(plan.chunks)) if index not in done)
            run(((index, Task.of(plan, index).record) for index in left), receive)
        with replacing(path, saved.folder) as draft:
            if refined:
                _assemble_refined(plan, refined, draft)
            else:
                _assemble(plan, _saved_chunks(plan, saved), saved.size, draft, tally)
            check_destination(out, overwrite or mark.exists())
            mark.touch()
        saved.discard()
    plan.warn_of(tally)
    return refined.tally() if refined else tally
