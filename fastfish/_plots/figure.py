"""A figure that is saved sharp, and with its text as text. Importing this imports matplotlib."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fastfish_kernels import Array

from .._options.table import DPI

_TEXT_AS_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}

# Settings that keep matplotlib's defaults, whatever the user's are. Our marks are chosen for a white ground, our
# lines have their own styles, and a model's names are no TeX.
_KEPT = re.compile(
    r".*color$|lines\.|text\.(usetex|parse_math)$|axes\.(autolimit_mode|prop_cycle)$|savefig\.(bbox|transparent)$"
)

_SCREEN_DPI = 120


def our_settings() -> contextlib.AbstractContextManager[None]:
    """Returns a context for making and saving a figure of our own. The user's fonts, grids and ticks still apply."""
    return matplotlib.rc_context({key: value for key, value in matplotlib.rcParamsDefault.items() if _KEPT.match(key)})


class PrintFigure(Figure):
    print_dpi: float = DPI

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        with our_settings():
            save_figure(self, fname, **{"dpi": self.print_dpi, **options})

    def _repr_png_(self) -> bytes:
        """Returns a PNG for notebooks, which otherwise show a figure only once pyplot has made one."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=_SCREEN_DPI)
        return picture.getvalue()


def save_figure(figure: Figure, target: Any, **options: Any) -> None:
    with matplotlib.rc_context(_TEXT_AS_TEXT):
        Figure.savefig(figure, target, **options)


@contextlib.contextmanager
def laid_out(figure: Figure) -> Iterator[None]:
    """Lays it out once, which spares the dry run that saving would make for that."""
    engine: Any = figure.get_layout_engine()
    engine.execute(figure)
    figure.set_layout_engine("none")
    try:
        yield
    finally:
        figure.set_layout_engine(engine)


def pixels(figure: Figure, dpi: float) -> Array:
    """Returns the figure by row, column, and red, green, blue and opacity."""
    usual, canvas = figure.dpi, FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    try:
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())
    finally:
        figure.set_dpi(usual)
