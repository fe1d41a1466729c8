"""Large fits beside TMB, on one core and from the same start: `python benchmarks/assessments.py [FOLDER]`.

The folder has SAM's North Sea cod, as cod.toml with its tables and ranges.txt. Without one, that part is left out.
TMB is timed for its estimates and standard errors. So is fastfish; and for its whole fit, which adds residuals, bands
and the exact likelihood.
"""

import functools
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

import fastfish as ff
from commands import ROOT, command
from fastfish._engine.execute import Progress
from fastfish._model.model import spec_of
from fastfish._options.table import Options
from fastfish._studies.fitting.curvature import curvature_at
from fastfish._studies.fitting.estimation import FitSettings
from fastfish._studies.fitting.fit import _estimation
from fastfish._studies.fitting.stages import Stages
from fastfish._studies.fitting.state_space.model import LatentModel
from fastfish._studies.fitting.state_space.stages import StateSpaceStages
from fastfish._studies.fitting.state_space.step import searched
from timing import in_turns, on_one_core, seconds, spread, verdict

sys.path.append(str(ROOT / "tests"))
import catch_at_age  # type: ignore[import-not-found]

TURNS = 5
COD_SIZES = ["sF1", "sF2", "sR", "sN", "sC1", "sC2", "sC3", "sA1", "sA2", "sB1", "sB2"]
COD_START = {"qa[a5]": 0.03, "qb[a4]": 0.03, **dict.fromkeys(COD_SIZES, 0.5), "rho": 0.5, "scale[yr]": 1.0}


def in_r(values: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        numbers = f"c({', '.join(map(repr, np.ravel(value, 'F').tolist()))})"
        return f"matrix({numbers}, {len(value)})" if np.ndim(value) > 1 else numbers

    return f"list({', '.join(f'{name} = {text(value)}' for name, value in values.items())})"


def only_estimates(model: ff.Model, ranges: Mapping[str, Any], is_state_space: bool) -> float:
    """Finds them with their standard errors, and returns nll."""
    estimation, asked = _estimation(spec_of(model), ranges, Options(state_space=is_state_space)), FitSettings((), 1)
    with ThreadPoolExecutor(1) as pool:
        if isinstance(estimation, LatentModel):
            first = StateSpaceStages(estimation, asked, 0, pool, 1, Progress()).density
            found = searched(first, 1, np.random.default_rng(0), lambda *_: None)
            density: Any = found.laplace
            best = found.optima.points[:1]
        else:
            stages = Stages(estimation, asked, 100_000, 0, pool, 1, Progress())
            best, density = stages.optima().points[:1], stages.density
        curvature_at(density, best)
    return float(best.nll[0])


def as_line(path: Path, ranges: Mapping[str, Any], is_state_space: bool) -> str:
    pairs = (f"{name}={ends if isinstance(ends, str) else ':'.join(map(str, ends))}" for name, ends in ranges.items())
    return f"fit {path} {' '.join(pairs)} --profile none --starts 1 --workers 1" + " --state-space" * is_state_space


def beside_tmb(name: str, model: ff.Model, ranges: Mapping[str, Any], for_r: str, folder: Path) -> None:
    is_state_space = name == "cod"
    for file in (f"{name}.cpp", "assessment.R"):
        shutil.copy(Path(__file__).parent / "peers" / file, folder)
    (folder / f"{name}.R").write_text(for_r)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    # Without optimising, TMB is soonest from an edit to a result; and with it, quickest from then on.
    quick = ["Rscript", "assessment.R", name, "-O0", "CppAD"]
    from_edit = seconds(lambda: subprocess.run(quick, cwd=folder, input=b"go\n", capture_output=True, check=True))
    for built in (f"{name}.o", f"{name}.so"):
        (folder / built).unlink()
    with subprocess.Popen(
        [*quick[:3], "-O3 -march=native", "TMBad"], cwd=folder, text=True, bufsize=1, **pipes
    ) as peer:

        def tmb() -> list[float]:
            assert peer.stdin and peer.stdout
            peer.stdin.write("go\n")
            return list(map(float, next(line for line in peer.stdout if "result" in line).split()[2:]))

        def whole() -> Any:
            return ff.fit(model, ranges, state_space=is_state_space, profile="none", starts=1, workers=1)

        nll, *figures = tmb()
        works = {"TMB": tmb, "estimates": lambda: only_estimates(model, ranges, is_state_space), "whole fit": whole}
        times = in_turns(works, TURNS)
    result, (logs, errors) = whole(), np.reshape(figures, (2, -1))
    is_logged = np.array(list(result["estimate"])) != "rho"
    ours, our_errors = (np.array(list(result[key].values()))[is_logged] for key in ("estimate", "standard_error"))
    gaps = np.abs(ours / np.exp(logs[is_logged]) - 1).max(), np.abs(our_errors / ours / errors[is_logged] - 1).max()
    print(f"{name}: nll {only_estimates(model, ranges, is_state_space):.4f}, and TMB's {nll:.4f}")
    print("  the estimates differ by at most {:.2%}, and their errors by {:.2%}".format(*gaps))
    print(f"  TMB {spread(times['TMB'])} s")
    for key in ("estimates", "whole fit"):
        print(f"  {key} {spread(times[key])} s; TMB over that {verdict(times['TMB'] / times[key], least=1)}")

    def edited() -> float:
        definition = tomllib.loads(model.text)
        state = list(definition["states"].values())[-1]
        state["next"] = f"1.000000{time.time_ns() % 10**9:09}*({state['next']})"
        (path := folder / "edited.toml").write_text(tomli_w.dumps(definition))
        return command(as_line(path, ranges, is_state_space))()

    memory, commands = edited(), np.array([seconds(edited) for _ in range(3)])
    print(f"  from an edit {spread(commands)} s in {memory:.0f} MiB, and TMB {from_edit:.1f} s: ", end="")
    print(verdict(from_edit / commands, least=3), flush=True)


def with_more_years(name: str, models: list[ff.Model], ranges: Mapping[str, Any], folder: Path) -> None:
    works = {str(k): functools.partial(only_estimates, model, ranges, name == "cod") for k, model in enumerate(models)}
    few, many = in_turns(works, 1).values()
    print(f"  ten times the years: estimates in {spread(many)} s; {verdict(many / few, most=15)}", flush=True)
    if name != "cod":  # whose residuals would take minutes
        lines = []
        for k, model in enumerate(models):
            (path := folder / f"years{k}.toml").write_text(model.text)
            lines.append(command(as_line(path, ranges, False)))
        few, start = np.array([lines[0](), seconds(lines[0])])[1:], time.perf_counter()
        memory, many = lines[1](), np.array([time.perf_counter() - start])
        print(f"  whole commands: {spread(many)} s in {memory:.0f} MiB; {verdict(many / few, most=15)}", flush=True)


def of_catch_at_age(folder: Path) -> None:
    stock = catch_at_age.Stock.simulated(1)
    data = {"log_landings": np.log(stock.landings), "samples": stock.samples.T, "log_survey": np.log(stock.survey.T)}
    data |= {"weight": catch_at_age.WEIGHT, "mature": catch_at_age.MATURE}
    start = {"log_R": np.full(40, np.log(1000)), "log_F": np.full(40, np.log(0.3))}
    start |= {"log_start": np.log(1000) - 0.4 * np.arange(1, 10), "log_others": np.log([3, 1.5, 0.5, 0.3])}
    for_r = f"data <- {in_r(data)}\nstart <- {in_r(start)}\nrandom <- NULL\n"
    beside_tmb("catch_at_age", stock.model(), catch_at_age.RANGES, for_r, folder)
    longer = catch_at_age.Stock.simulated(1, 400).model()
    with_more_years("catch_at_age", [stock.model(), longer], catch_at_age.RANGES, folder)


def repeated(definition: dict[str, Any], times: int) -> ff.Model:
    """Returns the model with its data so many times over, one after another."""
    longer, span = tomllib.loads(tomli_w.dumps(definition)), definition["t_end"] - definition["t_start"] + 1
    longer["t_end"] += span * (times - 1)
    for entry in (*longer["series"].values(), *longer["observations"].values()):
        entry["times"] = [[t + k * span for k in range(times) for t in of_age] for of_age in entry["times"]]
        entry["values"] = [of_age * times for of_age in entry["values"]]
        del entry["lines"]
    return ff.Model.from_dict(longer)


def of_cod(source: Path, folder: Path) -> None:
    definition = tomllib.loads(ff.Model.load(source / "cod.toml").text)
    definition["parameters"] |= COD_START
    ranges = dict(pair.split("=") for pair in (source / "ranges.txt").read_text().split())
    M, weight, mature = (np.array(entry["values"]) for entry in definition["series"].values())
    rows = [
        (fleet, int(year) - definition["t_start"], age, np.log(value))
        for fleet, entry in enumerate(definition["observations"].values())
        for age, of_age in enumerate(zip(entry["times"], entry["values"]))
        for year, value in zip(*of_age)
    ]
    first = np.array(definition["parameters"]["start[age]"], float)
    data = {"M": M, "spawning_weight": weight * mature, "start": first}
    data |= dict(zip(("fleet", "year", "age", "log_seen"), map(np.array, zip(*rows))))
    start = {"log_q": np.full(9, np.log(0.03)), "log_sd": np.full(11, np.log(0.5)), "logit_rho": np.zeros(1)}
    start |= {"log_scale": np.zeros(13), "lN": first[:, None] + 0 * M, "lF": 0 * M - 1}
    for_r = f'data <- {in_r(data)}\nstart <- {in_r(start)}\nrandom <- c("lN", "lF")\n'
    beside_tmb("cod", ff.Model.from_dict(definition), ranges, for_r, folder)
    with_more_years("cod", [repeated(definition, 1), repeated(definition, 10)], ranges, folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    with tempfile.TemporaryDirectory() as scratch, on_one_core(), threadpool_limits(1):
        of_catch_at_age(Path(scratch))
        for given in sys.argv[1:]:
            of_cod(Path(given), Path(scratch))
