"""A Gompertz stock with noise in continuous time and 80 uneven observations, beside a release."""

import tempfile
from pathlib import Path

import numpy as np

from commands import RELEASE, check_out, command
from timing import seconds, spread, verdict

MODEL = """
t_end = {end}
parameters = {{ r = 0.3, K = 50, sigma = 0.3, tau = 0.3 }}
states.x = {{ rate = "r*x*log(K/x)", noise = "sigma*x", initial = 10 }}
observations.index = {{ times = {times}, values = {values}, expect = "x", error = "lognormal", sd = "tau" }}
"""
ARGUMENTS = "r=0.01:5 K=10:1000 sigma=0.01:2 tau=0.01:2 --state-space --retro 3"


def model_text() -> str:
    """The logarithm of the stock is Ornstein and Uhlenbeck's process, with r = 0.8, K = 100 and sigma = 0.3."""
    random, level, logs = np.random.default_rng(1), np.log(100) - 0.3**2 / 1.6, [np.log(10)]
    gaps = random.uniform(0.1, 2.5, 80).round(3)
    for kept in np.exp(-0.8 * gaps):
        logs.append(level + (logs[-1] - level) * kept + 0.3 * np.sqrt((1 - kept**2) / 1.6) * random.normal())
    times, values = gaps.cumsum().round(3), np.exp(logs[1:] + random.normal(0, 0.1, len(gaps))).round(2)
    return MODEL.format(end=np.ceil(times[-1]), times=times.tolist(), values=values.tolist())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "gompertz.toml").write_text(model_text())
        now = command(line := f"fit {path} {ARGUMENTS}")
        ours = np.array([seconds(now) for _ in range(4)])[1:]
        check_out(RELEASE, folder)
        before = seconds(command(line, source=Path(folder)))
    print(f"{spread(ours)} s, against {before:.0f} s in {RELEASE}: {verdict(before / ours, least=20)}")
