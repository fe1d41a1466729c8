"""From the albacore catches to a choice between two harvest rules: a constant rate, and one that is cut when low."""

from pathlib import Path

from figures import FOLDER, show

import fastfish as ff

MODEL = Path(__file__).with_name("albacore.toml")

show("Stock in 1990", ff.simulate(MODEL, times=[1990], replicates=0).x.item())
rules = ff.sweep(MODEL, {"F": "0:0.3:61", "trigger": "0:160:41"}, replicates=1000, plot=FOLDER / "albacore-risk.png")
choices = ff.best(rules.sel(trigger=[0, 120]), "mean_landed", where="collapse_risk < 0.05", over="F")
show("The most catch at a risk below 5 %", "F", "catch", "risk")
for k, name in enumerate(("constant rate", "cut below 120 kt")):
    show(f"  {name}", *(choices[variable][k] for variable in ("F", "mean_landed", "collapse_risk")))
ff.tradeoff(rules, "mean_landed", "collapse_risk", plot=FOLDER / "albacore-tradeoff.png")
ff.simulate(
    MODEL, {"F": choices.F[1].item(), "trigger": 120}, keep="quantile_x,quantile_catch", out=FOLDER / "albacore-fan.png"
)
