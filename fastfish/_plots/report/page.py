"""`report`."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from pathlib import Path

from ..._errors import InputError
from ..._files.destination import PathLike, check_destination, replacing
from ..._files.seal import UNSEALED, seal
from ..._options.table import Options, documents_options
from ..._results.named import spec_in
from ..._results.opening import opened
from ..._xarray import xr
from .explorer import explorer
from .tables import fit_section, performance_section, table

_MOST_BYTES = 19_000_000


@documents_options
def report(
    result: xr.Dataset | PathLike, out: PathLike, *, kobe: str | Sequence[str] | None = None, overwrite: bool = False
) -> None:
    """Writes a self-contained HTML page with the maps, or the fit, and the model and the settings.

    Parameters
    ----------
    out : path
        The page.

    Returns
    -------
    None

    Examples
    --------
    >>> ff.report(ff.sweep("prawn", {"E": "0:5:9", "sigma": "0:4:9"}), "prawn.html")
    """
    options = Options.given(locals())
    path = check_destination(out, overwrite, (".html", ".htm"))
    with opened(result) as dataset:
        page = _page(dataset, options.kobe)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
        seal(draft)


def _page(dataset: xr.Dataset, kobe: tuple[str, ...]) -> str:
    attrs = dataset.attrs
    command = dataset.attrs.get("history")
    spec = spec_in(dataset)
    if not dataset.dims or command in ("fastfish sobol", "fastfish bifurcations"):
        raise InputError("a report needs a result with at least one swept axis. For Sobol indices or curves, use plot.")
    if kobe and command != "fastfish fit":
        raise InputError("kobe draws two outputs of a fit, and this result is no fit")
    parameters = {key.removeprefix("parameter_"): value for key, value in attrs.items() if key.startswith("parameter_")}
    hidden = ("model", "model_name", "title", "Conventions", "warnings", *(f"parameter_{name}" for name in parameters))
    settings = {
        key: f"{len(value):,} values" if key.startswith("draws_") and hasattr(value, "__len__") else value
        for key, value in attrs.items()
    }
    parts = {
        "generator": UNSEALED,
        **{key: html.escape(str(attrs.get(key, ""))) for key in ("model_name", "title", "model")},
        "settings": table(pair for pair in settings.items() if pair[0] not in hidden),
        "parameters": table(parameters.items()),
    }
    template = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    performance = performance_section(dataset)
    room = _MOST_BYTES - len(template) - sum(len(part.encode()) for part in (*parts.values(), performance))
    is_fit = command == "fastfish fit"
    parts["result"] = fit_section(dataset, spec, kobe) if spec and is_fit else performance + explorer(dataset, room)
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], template)
