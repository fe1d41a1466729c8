"""Recomputes the tables and figures of Umar and Musa's two papers on reserve zones."""

from typing import Any

from figures import FOLDER, RK4, show, show_eigenvalues, time_series

import fastfish as ff

PRINTED_EFFORTS = {
    0.4: ("", ""),
    0.5: (20_000_115_591, 66_754_772_177),
    0.6: (24_000_115_591, 80_105_669_726),
    0.7: (28_000_116_697, 93_456_567_276),
    0.8: (32_000_115_591, 106_807_464_825),
    0.9: (36_000_114_485, 120_158_362_374),
    1.0: (40_000_116_144, 133_509_254_607),
}
PRINTED_POINTS = {
    "stock_at_msy": (150_000, 96_153),
    "effort_at_msy": (80_000, 27_083.33),
    "effort_at_mey": (62_222, 23_359),
    "bionomic_effort": (124_444.44, 47_718.25),
}

show("Equilibria under open access", "x", "y", "xR", "yR", "E1", "E2", "printed ET", "printed EN")
table = ff.sweep("reserve-open-access", {"phi": list(PRINTED_EFFORTS)}, **RK4)
for phi, efforts in PRINTED_EFFORTS.items():
    show(f"  phi = {phi}", *(table[f"{name}_eq"].sel(phi=phi) for name in ("x", "y", "xR", "yR", "E1", "E2")), *efforts)
print("At phi = 0.5")
show_eigenvalues(ff.equilibria("reserve-open-access")[0])

end = ff.sweep("reserve", t_end=200, rtol=1e-11, **RK4)
show("Constant effort, t = 200", *(end[name] for name in ff.Model.load("reserve").states))

show("Single-stock reference points", "tilapia", "printed", "perch", "printed")
points: Any = ff.yields("reserve")
for name, printed in PRINTED_POINTS.items():
    tilapia, perch = (fleet["single_stock"][name] for fleet in points["fleets"].values())
    show(f"  {name}", tilapia, printed[0], perch, printed[1])
for phi, stock in ((0.5, 100_000), (0.6, 666_667), (0.7, 333_333)):
    points = ff.yields("reserve", {"phi": phi})
    tilapia, perch = (stocks["single_stock"]["stock_at_msy"] for stocks in points["unfished_stocks"].values())
    show(f"  stock_at_msy in the reserve, phi = {phi}", tilapia, stock, perch, stock)

migration = ff.sweep("reserve-open-access", {"phi": "0:1:101"}, **RK4)
show("Migration with the greatest catch", ff.best(migration, "catch_eq").phi)
ff.plot(migration, "catch_eq", out=FOLDER / "reserve-catch.png")
time_series("reserve-stocks", "reserve", {"phi": "0.5:0.9:5"}, ["x", "y", "xR", "yR"])
