"""What every analysis of a sweep provides."""

import enum
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from fastfish_kernels import Array

from ..._model.spec import Spec
from ..._options.table import Options
from ..batch import Batch
from ..variables import Variable

# Counts of points. Keys are "points", and for example a variable with one of its values, as in "status 0".
Tally = Counter[str]
Results = Mapping[str, Array]


class Analysis(ABC):
    needs: tuple[type["Analysis"], ...] = ()  # those whose results it reads, or that explain its own
    memory = 1  # for each point, as a multiple of a plain sweep's
    in_simulate = False

    def is_asked_for(self, options: Options) -> bool:
        """Returns whether the options ask for it. If not, it still runs when `keep` names one of its variables."""
        return False

    def applies(self, options: Options) -> bool:
        """Returns whether it can go with these options. If not, it has no variables to offer."""
        return True

    def check(self, spec: Spec, options: Options) -> None:  # noqa: B027
        """Refuses, before any work, a model that it cannot serve."""

    @abstractmethod
    def variables(self, spec: Spec, options: Options, earlier: Sequence[Variable]) -> list[Variable]: ...

    @abstractmethod
    def compute(self, batch: Batch) -> dict[str, Array]:
        """Returns each of its variables by name, with the points along the last axis and any indices before them."""

    def count(self, spec: Spec, results: Results) -> Tally:
        return Tally()

    def summary(self, spec: Spec, tally: Tally) -> list[str]:
        return []

    def warnings(self, spec: Spec, options: Options, tally: Tally) -> list[str]:
        return []


def counted(name: str, codes: Array) -> Tally:
    return Tally({f"{name} {code}": int(n) for code, n in enumerate(np.bincount(codes)) if n})


def names_in(tally: Tally, prefix: str) -> list[str]:
    """Returns the rest of each key with this prefix that has been counted at all."""
    return sorted(key.removeprefix(prefix) for key, count in tally.items() if key.startswith(prefix) and count)


def share(count: int, tally: Tally) -> str:
    return "<0.1 %" if count < 0.0005 * tally["points"] else f"{100 * count / tally['points']:.1f} %"


def out_of(count: int, tally: Tally) -> str:
    return f"{count:,} of {tally['points']:,}"


def shares_line(name: str, kinds: type[enum.IntEnum], tally: Tally) -> str:
    """Returns nothing for a category that was not counted."""
    found = [f"{share(count, tally)} {kind.name.lower()}" for kind in kinds if (count := tally[f"{name} {kind:d}"])]
    return f"{name}: {', '.join(found)}" if found else ""
