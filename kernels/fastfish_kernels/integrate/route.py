"""The ways in which a large sweep can save work. A pilot chooses among them; a small sweep takes none."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Route:
    """One way to run all the points of a sweep. With step control, each is checked whichever it is."""

    # The first run of the check, if it has not the method and the tolerance of the settings.
    first_method: str | None = None
    first_rtol: float | None = None
    carries_bound: bool = True
    has_middle_run: bool = True
    # Single precision, for the looser runs of the check or for fixed steps.
    is_single: bool = False
    # At a fixed step, only the runs that need logarithms get them.
    avoids_logarithms: bool = False
    # Runs of up to this many steps, to which nothing unusual happens, stay in compiled code from start to end.
    common_steps: int = 0
    # Only where each run goes is wanted. Its end is found roughly, and is `MISSED` if that leaves any doubt.
    is_for_labels: bool = False
    # What a run is expected to cost, in operations; or 0 if that is not known.
    operations: float = 0.0
