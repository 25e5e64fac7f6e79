"""How the time of ``solve`` grows on networks of queues."""

import os
import time

os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from network_models import NETWORKS
from record import kept, record, table

from nudge_gym import SMDP, solve

SIZES = (30_000, 100_000, 300_000, 1_000_000)


@kept
def seconds(name, n):
    solve(SMDP.from_process(NETWORKS[name](13_000)), tolerance=1e-8)  # This loads the compiled code.
    model, times = SMDP.from_process(NETWORKS[name](n)), []
    while sum(times) < 0.5 and len(times) < 5:
        began = time.process_time()
        assert solve(model, tolerance=1e-8).converged, f"{name} {n} was not proved"
        times.append(time.process_time() - began)
    return min(times)


def main():
    results = {(name, n): seconds(name, n) for n in SIZES for name in NETWORKS}
    rows = [[name, f"{n:,}", f"{result:.3g}"] for (name, n), result in sorted(results.items())]
    growth = [
        [name, *(f"{results[name, 10 * n] / results[name, n]:.1f}" for n in SIZES[:2])] for name in NETWORKS
    ]
    models = "\n".join(f"- `{name}`. {network.__doc__}" for name, network in NETWORKS.items())
    body = f"""
CPU seconds on one thread to prove the gain to a relative 1e-8. Other jobs shared the machine.

{table(["Model", "States, about", "Seconds"], rows)}

The factor by which ten times the states raise the time:

{table(["Model", "From 30,000", "From 100,000"], growth)}

{models}
"""
    record("solver_networks", "The exact solver on networks of queues", body, ("numpy", "numba", "scipy"))


if __name__ == "__main__":
    main()
