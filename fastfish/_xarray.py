"""xarray, imported when it is first used. That takes longer than a small sweep to a file, which does without it."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["xr"]


class _ImportedOnUse:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("xarray"), name)


if TYPE_CHECKING:
    import xarray as xr
else:
    xr = _ImportedOnUse()
