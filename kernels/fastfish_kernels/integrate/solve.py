"""From starts to ends."""

from ..arrays import Array
from .advance import advance
from .fixed import advance_fixed
from .runs import Runs, Settings


def integrate(runs: Runs, times: Array, settings: Settings, record: bool = False) -> Array:
    """Carries new runs through the times. With `record`, returns their values by time, state and point."""
    return (advance_fixed if settings.dt else advance)(runs, times, settings, record=record)
