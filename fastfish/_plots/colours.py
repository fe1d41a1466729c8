"""What each colour means. It means that on every map, whatever else the map shows."""

import functools
import math

import numpy as np

from fastfish_kernels import Array

# These differ in lightness too, so they can be told apart in grey, and with any colour vision.
FAILED, CYCLES, COEXISTENCE, NOT_REACHED = "#F5F5F5", "#EECC66", "#66AADD", "#CC6622"
UNDECIDED, DEPLETED, COLLAPSE = "#6A6A6A", "#772277", "#1A1A22"

# This marks a run that settles, whichever species persist in it.
SETTLED = "#77BBAA"

CHAOS = "#DD7799"

# This fills a place where there is nothing to show.
NOTHING = "#C4C4C4"

# These mark the regimes in which some species are gone. After the first few, each is as far from those before it, and
# from the colours above, as a muted colour can be, to any eye. Only two are green, one dark and one light.
_PARTIAL = """
    #338866 #BBDDAA #B04A66 #DDDDFF #883322 #666688 #4A5A94 #CC9966 #0088DD #77BBCC #8888AA #BB6655 #775500 #0088AA
    #EEAAFF #FF9988 #883366 #555588 #DD8888 #7777AA #AADDDD #FFDD99 #775544 #99AAFF #BB6688 #EEBBFF #CC6677 #CC9944
    #EE88CC #88BBBB #884466 #7777BB #4455AA #AA4455 #EEAADD #FF9999 #00DDFF #FFBBBB #006666 #666699 #AA6633 #BB88CC
    #777799 #FF99BB #995577 #DDBB77 #9999BB #998866 #664444 #008888 #8899EE #005566 #FFDDBB #77AAAA #BB99AA #AA8844
    #FFCCDD #665599 #007777 #887744 #AA6666 #BBEEEE
""".split()  # noqa: SIM905

_COUNTS = ("#FFFFDD", "#C7E3B4", "#3F9CB8", "#264B96", "#081D48")

_WORDS = {
    **dict.fromkeys(("stable", "equilibrium", "ok", "yes", "met", "finished", "open"), SETTLED),
    **dict.fromkeys(("unstable", "cycle"), CYCLES),
    **dict.fromkeys(("undecided", "unchecked", "cut short"), UNDECIDED),
    **dict.fromkeys(("none", "missing"), NOTHING),
    **{"chaos": CHAOS, "no": NOT_REACHED, "depleted": DEPLETED, "extinction": COLLAPSE},
    **dict.fromkeys(("diverged", "step limit", "invalid", "endless event", "not run"), FAILED),
}

# Okabe and Ito.
LINES = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")

# Linear RGB as it is seen without the L or the M cones (Machado, Oliveira and Fernandes, 2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    ]
)
_TO_XYZ = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])

# Regions whose colours are nearer than this, in CIELAB, get a pattern.
CONFUSABLE = 13.0


def _rgb(colour: str) -> Array:
    return np.array(list(bytes.fromhex(colour[1:]))) / 255


@functools.cache
def as_seen(colour: str) -> Array:
    """Returns the colour's CIE L*, a* and b*, with a row for each kind of colour vision."""
    rgb = _rgb(colour)
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (_VISIONS @ linear).clip(0, 1) @ _TO_XYZ.T
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def difference(first: str, second: str) -> float:
    return float(np.linalg.norm(as_seen(first) - as_seen(second), axis=1).min())


def ink_on(colour: str) -> str:
    return "black" if as_seen(colour)[0, 0] > 54 else "white"


def shaded(colour: str, share: float) -> str:
    """Returns the colour moved this share of the way to white; or to black, if the share is negative."""
    target = 1.0 if share > 0 else 0.0
    rgb = _rgb(colour) + abs(share) * (target - _rgb(colour))
    return "#" + bytes((255 * rgb).round().astype(int).tolist()).hex().upper()


def of_regime(code: int, n_states: int) -> str:
    """Returns a regime's colour.

    Bit i of the code is set if state i persists. Regimes are ranked by how many states are gone, and then by which.
    """
    gone = [n_states - 1 - bit for bit in reversed(range(n_states)) if not code >> bit & 1]
    if len(gone) in (0, n_states):
        return COLLAPSE if gone else COEXISTENCE
    rank = sum(math.comb(n_states, fewer) for fewer in range(1, len(gone)))
    return _PARTIAL[(rank + sum(math.comb(place, k) for k, place in enumerate(gone, 1))) % len(_PARTIAL)]


def of_count(count: int) -> str:
    return _COUNTS[count] if 0 <= count < len(_COUNTS) else _PARTIAL[(count - len(_COUNTS)) % len(_PARTIAL)]


def of_word(word: str, position: int) -> str:
    """Returns the colour of a category's meaning, which has this position among the others."""
    return _WORDS.get(word) or _PARTIAL[position % len(_PARTIAL)]
