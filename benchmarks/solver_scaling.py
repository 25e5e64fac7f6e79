"""How ``solve`` and ``SMDP.read`` scale: time, memory, CSV loading and compilation. Needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import solver_models
from record import in_new_process, record, table

from nudge_gym import SMDP, evaluate, solve

SIZES = (10**3, 10**4, 10**5, 10**6)
FIRST_CALL = """
import time, solver_models
from nudge_gym import SMDP, solve
model = SMDP.from_arrays(*solver_models.arrays({!r}, {}))
began = time.perf_counter()
solve(model).time_share
print(time.perf_counter() - began)
"""


def least_times(*jobs, rounds=3):
    """Each job's least time. They take turns, so that a busy spell of the machine falls on all."""
    times = np.empty((rounds, len(jobs)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        jobs[index]()
        times[turn, index] = time.perf_counter() - began
    return times.min(axis=0)


def build(family, n):
    return SMDP.from_arrays(*solver_models.arrays(family, n))


def growth():
    for family in ("random", "timed"):
        models = [build(family, n) for n in SIZES]
        times = least_times(*(lambda model=model: solve(model) for model in models), rounds=4)
        steps = (f"{later:.3g} ({later / earlier:.1f}×)" for earlier, later in pairwise(times))
        yield [family, f"{times[0]:.3g}", *steps]


def _resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def _peak(family, path):
    solve(build(family, 2000))
    before = _resident("VmRSS")
    model = SMDP.read(path)
    began = time.perf_counter()
    assert solve(model).converged
    seconds, peak = time.perf_counter() - began, _resident("VmHWM") - before
    size = sum(array.nbytes for array in vars(model).values() if isinstance(array, np.ndarray))
    return [family, f"{size / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{peak / size:.2f}", f"{seconds:.3g}"]


def memory(folder):
    for family in ("random", "ring", "clusters"):
        build(family, 10**6).save(folder / "model.npz")
        yield in_new_process(_peak, family, folder / "model.npz")


def loading(folder):
    model, path = build("timed", 50_000), folder / "model.csv"
    row = np.repeat(np.arange(model.mask.size), np.diff(model.indptr))
    labels = {"state": row // 4, "action": row % 4, "next_state": model.next_state}
    figures = {"reward": model.reward.ravel()[row].round(2), "duration": model.cost.ravel()[row].round(2)}
    numbered = pd.DataFrame(labels | {"probability": model.probability.round(8)} | figures)
    named = numbered.assign(**{role: role[-5:] + " " + numbered[role].astype(str) for role in labels})
    for name, frame, options in (
        ("Numbers as labels", numbered, {}),
        ("Numbers, in any order", numbered.sample(frac=1, random_state=0), {}),
        ("Names as labels", named, {}),
        ("Names, in any order", named.sample(frac=1, random_state=0), {}),
        ("Names, semicolons, decimal commas", named, {"sep": ";", "decimal": ","}),
    ):
        frame.to_csv(path, index=False, **options)
        ours, theirs = least_times(
            lambda: SMDP.read(path), lambda o=options: pd.read_csv(path, **o), rounds=7
        )
        yield [name, f"{len(frame):,}", f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}"]


def first_calls(folder):
    for family, n in (("timed", 40), ("random", 10**4), ("ring", 10**4)):
        command = [sys.executable, "-c", FIRST_CALL.format(family, n)]
        cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / family)}
        times = (subprocess.check_output(command, env=cache, cwd=Path(__file__).parent) for _ in range(2))
        yield [family, f"{n:,}", *(f"{float(seconds):.2f}" for seconds in times)]


def small_calls():
    for n in (10, 40, 200):
        arrays = solver_models.arrays("timed", n)
        model = SMDP.from_arrays(*arrays)
        policy = solve(model).policy
        jobs = lambda m=model: solve(m), lambda m=model, p=policy: evaluate(m, p)
        yield [n, *(f"{1e3 * seconds:.2f}" for seconds in least_times(*jobs, rounds=200))]


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        body = f"""
The models are those of [solver_models.py](../solver_models.py), with 4 actions and 5 successors, at the
default tolerance.

## Growth
Seconds to solve fast-mixing models, and the factor over a tenth of the states. The sizes take turns, so each
begins with a cold cache.

{table(["Model", *(f"{n:,} states" for n in SIZES)], growth())}

## Memory at a million states
The peak is all that a fresh process adds to its resident memory to open the `.npz` and solve it, arrays included.

{table(["Model", "Arrays, MB", "Peak, MB", "Ratio", "Seconds to solve"], memory(folder))}

## Loading a CSV file
`SMDP.read` includes checking and building the model.

{table(["File", "Rows", "SMDP.read, s", "pandas.read_csv, s", "Ratio"], loading(folder))}

## The first call
Seconds for a process's first `solve`, with its time shares. Numba compiles once, and keeps the result on disk.

{table(["Model", "States", "Compiling", "From the cache"], first_calls(folder))}

## Small models

{table(["States", "solve, ms", "evaluate, ms"], small_calls())}
"""
    record("solver_scaling", "How the exact solver scales", body, ("numpy", "numba", "scipy", "pandas"))


if __name__ == "__main__":
    main()
