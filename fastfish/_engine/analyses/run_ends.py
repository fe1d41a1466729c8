"""How the replicates of a batch ended, and the warnings that follow from that."""

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Snapshot, Status

from ..._model.spec import Spec
from ..._model.words import listing
from ..._options.table import Options
from ..replicates.runs import Replicates
from .base import Results, Tally, names_in, out_of
from .end_state import MISSED, RAN_OUT

# This and a state's name count, in a tally, the runs in which it was held at zero against its noise.
_HELD = "held: "

# This and a state's name hold the sum of what that added to the state.
_ADDED = "added: "

# This and a state's name count the runs in which it was held though the model does not ask for that.
_HELD_UNASKED = "held unasked: "

_STATUS, _MISSED_ACCURACY = "status of runs", "missed accuracy"


class RunEnds:
    """Gathers the last snapshots of some replicates. Its arrays end in the points and their replicates."""

    def __init__(self, runs: Replicates) -> None:
        self._runs, self._counts = runs, dict[str, Array]()
        self.status = np.empty(runs.shape, np.int8)
        self.reached = np.empty((len(runs.spec.limits), *runs.shape))

    def note(self, snapshot: Snapshot) -> None:
        if snapshot.time < len(self._runs.times) - 1:
            return
        spec = self._runs.spec
        self.status[snapshot.points], self.reached[:, snapshot.points] = snapshot.status, snapshot.reached
        names = [name for name in spec.states for _ in range(spec.names.size(name))]
        ran_well = snapshot.status == Status.OK
        counted = dict[str, Array]()

        def add(key: str, values: Array) -> None:
            counted[key] = counted[key] + values if key in counted else values  # for truths, that is "or"

        for row, is_empty in snapshot.ran_out.items():
            add(RAN_OUT + names[row], is_empty)
        for row, was_held in snapshot.was_held.items():
            is_unasked = not spec.states[names[row]].says_at_zero
            if is_unasked:
                add(_HELD_UNASKED + names[row], was_held)
            if is_unasked or self._runs.is_exchanged(row):
                add(_HELD + names[row], was_held)
                add(_ADDED + names[row], np.where(ran_well, snapshot.added[row], 0.0))
        for key, values in counted.items():
            self._counts.setdefault(key, np.zeros(self._runs.shape[0]))[snapshot.points] = values.sum(axis=1)

    def for_tally(self) -> dict[str, Array]:
        """Returns the results that `tally_of_ends` reads. The points come last. No model can have their names."""
        return {_STATUS: self.status.T, _MISSED_ACCURACY: self._runs.missed, **self._counts}


def tally_of_ends(spec: Spec, results: Results) -> Tally:
    """Returns the counts behind the summary. A point has failed if any of its runs has."""
    status = results[_STATUS]
    tally = Tally({"runs": status.size, MISSED: int(results[_MISSED_ACCURACY].sum())})
    tally[f"status {Status.OK:d}"] = int((status == Status.OK).all(axis=0).sum())
    if status.any():
        tally.update({f"runs {kind.name.lower()}": int((status == kind).sum()) for kind in Status if kind})
    for key in (prefix + name for prefix in (RAN_OUT, _HELD, _ADDED, _HELD_UNASKED) for name in spec.states):
        if key in results:
            tally[key] = results[key].sum().item()
    return tally


def failed_runs(tally: Tally) -> dict[str, int]:
    """Returns the number of runs with each status but `ok`."""
    counts = {kind.name.lower(): tally[f"runs {kind.name.lower()}"] for kind in Status if kind}
    return {word: count for word, count in counts.items() if count}


def failure_warnings(options: Options, tally: Tally) -> list[str]:
    if not (failed := failed_runs(tally)):
        return []
    points = out_of(tally["points"] - tally[f"status {Status.OK:d}"], tally)
    sentences = [f"runs failed at {points} points ({', '.join(f'{n:,} {word}' for word, n in failed.items())})."]
    emptied = names_in(tally, RAN_OUT)
    if options.each_replicate:
        sentences.append("Their values are missing.")
    else:
        exception = ", except that a state that ran out counts as zero from then on" if emptied else ""
        sentences.append(
            f"Statistics leave them out{exception}. They count as having crossed every limit; see failed_share."
        )
    if emptied:
        sentences.append(f"What ran out is {listing(emptied)}. If a state can be negative, give it signed = true.")
        sentences.append('If it is a stock, at_zero = "stay" lets the run go on at zero.')
    if "diverged" in failed or "invalid" in failed:
        sentences.append("With noise, a very fast state needs a small --dt.")
    return [" ".join(sentences)]


def holding_warnings(tally: Tally) -> list[str]:
    if not (names := names_in(tally, _HELD)):
        return []
    runs = tally["runs"]
    verb = "is" if len(names) == 1 else "are"
    most = max(tally[_HELD + name] for name in names)
    sentences = [
        f"{listing(names)} {verb} held at zero in {most:,.0f} of {runs:,} runs, though noise would go below it."
    ]
    if gains := {name: tally[_ADDED + name] / runs for name in names if tally[_ADDED + name] > 0}:
        amounts = listing([f"{gain:.3g} to {name}" for name, gain in gains.items()])
        in_all = f", or {sum(gains.values()):.3g} in all" if len(gains) > 1 else ""
        sentences.append(f"On average, that has added {amounts}{in_all}.")
    sentences.append("If a state can be negative, give it signed = true. If not, let its noise vanish with it.")
    if names_in(tally, _HELD_UNASKED):
        sentences.append('To hold it on purpose, write at_zero = "stay".')
    return [" ".join(sentences)]
