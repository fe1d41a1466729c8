"""Writes PNG files, with ISA-L and one fixed filter for speed."""

import struct
import zlib
from pathlib import Path

import numpy as np
from isal import isal_zlib

from fastfish_kernels import Array

_RGBA, _LESS_THE_ROW_ABOVE, _INCHES_PER_METRE = 6, 2, 1 / 0.0254


def write_png(path: Path, pixels: Array, dpi: float, creator: str) -> None:
    height, width, _ = pixels.shape
    flat = pixels.reshape(height, -1)
    rows = np.full((height, 1 + 4 * width), _LESS_THE_ROW_ABOVE, np.uint8)
    rows[0, 1:] = flat[0]
    np.subtract(flat[1:], flat[:-1], out=rows[1:, 1:])
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, _RGBA, 0, 0, 0),
        b"tEXtCreator\0" + creator.encode(),
        b"pHYs" + struct.pack(">IIB", *[round(dpi * _INCHES_PER_METRE)] * 2, 1),
        b"IDAT" + isal_zlib.compress(rows.data, 2),
        b"IEND",
    )
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
