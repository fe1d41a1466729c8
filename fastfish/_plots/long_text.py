"""Keeps the text of a finished figure within its room, whatever the names and the size that the user chose."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

# No text is made smaller than this many points.
_SMALLEST = 4.5


def _shrink(text: Any, room: float, is_upright: bool) -> None:
    while text.get_text() and text.get_fontsize() > _SMALLEST:
        box = text.get_window_extent()
        if (length := box.height if is_upright else box.width) <= room:
            return
        text.set_fontsize(max(text.get_fontsize() * 0.97 * room / length, _SMALLEST))


def _room(ax: Any, text: Any, others: list[Any], along: int) -> float:
    """Returns the length of a centred text that stays within the figure, and on its own side of any gap."""
    across = 1 - along
    box = text.get_window_extent()
    middle = (box.min[along] + box.max[along]) / 2
    low, high = 0.0, ax.figure.figure.bbox.max[along]
    # A label that serves a whole row of panels is not centred on its own.
    is_shared = abs(text.get_position()[along] - 0.5) > 0.01
    for other in () if is_shared else others:
        if other.bbox.min[across] < ax.bbox.max[across] and other.bbox.max[across] > ax.bbox.min[across]:
            if other.bbox.min[along] > ax.bbox.max[along]:
                high = min(high, (other.bbox.min[along] + ax.bbox.max[along]) / 2)
            elif other.bbox.max[along] < ax.bbox.min[along]:
                low = max(low, (other.bbox.max[along] + ax.bbox.min[along]) / 2)
    return 2 * min(middle - low, high - middle)


def _shrink_long_text(figure: Figure) -> None:
    """Makes titles and labels smaller where they would be cut off, or would meet those of the next panel."""
    captions = [(ax, (ax.title, ax.xaxis.label, ax.yaxis.label)) for ax in figure.axes]
    for ax, caption in captions:
        for kind, text in enumerate(caption):
            if text.get_text():
                others = [other for other, theirs in captions if other is not ax and theirs[kind].get_text()]
                _shrink(text, _room(ax, text, others, along=kind // 2), is_upright=kind == 2)
    for text in figure.texts:
        _shrink(text, figure.bbox.width, is_upright=False)


class LayoutWithinRoom(ConstrainedLayoutEngine):
    """matplotlib's own layout makes room beside a title or a label, but not along it."""

    def execute(self, fig: Figure) -> Any:
        grids = super().execute(fig)
        _shrink_long_text(fig)
        return grids
