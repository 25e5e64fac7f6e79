"""``solve`` on networks of queues, beside an earlier version of itself. Needs Linux.

git worktree add ../earlier 0843454
python benchmarks/solver_networks.py --earlier ../earlier
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import solver_models
from network_models import NETWORKS
from record import kept, record, table

from nudge_gym import SMDP

SIZES = (30_000, 100_000, 300_000, 1_000_000)
ARRAYS = ("indptr", "next_state", "probability", "reward", "cost", "mask")
TIMED = """
import json, signal, sys, time, numpy as np
from nudge_gym import SMDP, solve
cap, *paths = sys.argv[1:]
for path in paths:
    model = SMDP(**np.load(path))
    if path == paths[-1]:
        signal.setitimer(signal.ITIMER_PROF, float(cap))
    times = []
    while sum(times) < 0.5 and len(times) < 5:
        began = time.process_time()
        best = solve(model, tolerance=1e-8)
        times.append(time.process_time() - began)
print(json.dumps([min(times), best.gain, best.converged]))
"""


def timed(root, paths, cap):
    """CPU seconds, the gain and whether it is proved, for the last model. The others load the compiled code."""
    settings = os.environ | {"PYTHONPATH": str(root), "NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", TIMED, str(cap), *map(str, paths)]
    done = subprocess.run(command, env=settings, cwd=root, stdout=subprocess.PIPE)
    if done.returncode == -27:  # SIGPROF
        return [cap, None, None]
    done.check_returncode()
    return json.loads(done.stdout)


def saved(folder, name, n):
    path = folder / f"{name}-{n}.npz"
    if not path.exists():
        if name in NETWORKS:
            model = SMDP.from_process(NETWORKS[name](n))
        else:
            model = SMDP.from_arrays(*solver_models.arrays(name, n))
        np.savez(path, **{field: getattr(model, field) for field in ARRAYS})
    return path


def contest(folder, name, n, options):
    """Our seconds, the earlier version's, and whether that was stopped."""

    @kept
    def run(name, n, root, cap):
        return timed(root, [saved(folder, name, size) for size in (13_000, n)], cap)

    ours = run(name, n, Path(__file__).parents[1].resolve(), 3600)
    assert ours[2], f"{name} {n} was not proved"
    if n > options.most:
        return ours[0], None, True
    theirs = run(name, n, options.earlier.resolve(), options.patience)
    assert theirs[1] is None or abs(theirs[1] / ours[1] - 1) < 3e-8, (name, n, ours, theirs)
    return ours[0], theirs[0], theirs[1] is None


def cells(ours, theirs, stopped):
    if theirs is None:
        return f"{ours:.3g}", "not run", ""
    return f"{ours:.3g}", f"{'> ' * stopped}{theirs:.3g}", f"{'> ' * stopped}{theirs / ours:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--earlier", type=Path, required=True, help="a checkout of the version to compare with"
    )
    parser.add_argument("--patience", type=float, default=900, help="CPU seconds after which it is stopped")
    parser.add_argument("--most", type=float, default=1e6, help="the most states on which it is run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = {(name, n): contest(Path(folder), name, n, options) for n in SIZES for name in NETWORKS}
    rows = [[name, f"{n:,}", *cells(*result)] for (name, n), result in sorted(results.items())]
    ratios = [theirs / ours for ours, theirs, _ in results.values() if theirs]
    finished = [theirs / ours for ours, theirs, stopped in results.values() if not stopped]
    growth = [
        [name, *(f"{results[name, 10 * n][0] / results[name, n][0]:.1f}" for n in SIZES[:2])]
        for name in NETWORKS
    ]
    models = "\n".join(f"- `{name}`. {network.__doc__}" for name, network in NETWORKS.items())
    body = f"""
CPU seconds on one thread to prove the gain to a relative 1e-8, by turns with version 0.1.0, which has no multigrid.
Other jobs shared the machine. `>` marks a run that was stopped, so its true figure is higher.

The geometric mean of all {len(ratios)} ratios is {"at least " * (len(finished) < len(ratios))}\
{statistics.geometric_mean(ratios):.1f}. Over the {len(finished)} models that both versions finished it is \
{statistics.geometric_mean(finished):.1f}, and the least is {min(finished):.1f}.

{table(["Model", "States, about", "Now", "Version 0.1.0", "Ratio"], rows)}

The factor by which ten times the states raise the time:

{table(["Model", "From 30,000", "From 100,000"], growth)}

{models}
"""
    sys.argv[1:] = [
        "--earlier",
        "../earlier",
        "--patience",
        f"{options.patience:g}",
        "--most",
        f"{options.most:g}",
    ]
    record("solver_networks", "The exact solver on networks of queues", body, ("numpy", "numba", "scipy"))


if __name__ == "__main__":
    main()
