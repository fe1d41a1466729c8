"""Draws where prawn has two stable states, the basins of those states, and a region of cycles."""

from figures import FOLDER

import fastfish as ff

bistable = ff.sweep("prawn", {"E": "0:12:240", "sigma": "1.5:3.2:200"}, all_equilibria=True)
ff.plot(bistable, "n_stable", out=FOLDER / "prawn-bistable.png")

starts = {"x1_initial": "0.01:8:200", "x3_initial": "1:200:200"}
ff.sweep("prawn", {"E": 2, **starts}, plot=FOLDER / "prawn-basins.png")

# With the parameters of the paper's figure 16, a richer habitat sets prawn and predator cycling.
focus = dict(r1=1, m=6, n=6, a=7, k3=9, r3=0.2, mu=0.2, sigma=0.3, E=2)
hopf = ff.sweep("prawn", {"k1": "5:300:120", "beta1": "0.25:1.2:100", **focus}, all_equilibria=True)
ff.plot(hopf, "coexistence", out=FOLDER / "prawn-hopf.png")
