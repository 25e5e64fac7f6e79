"""The optima of the large standard tasks, beside figures computed apart from this package. Needs Linux."""

import time
import warnings
from pathlib import Path

import gymnasium as gym
from record import in_new_process, kept, record, table

from nudge_gym import solve

LOST_SALES = {
    ("poisson", 4, 4): "-4.7285",
    ("poisson", 9, 4): "-6.8359",
    ("geometric", 4, 4): "-10.6065",
    ("geometric", 39, 3): "-27.9635",
    ("geometric", 39, 4): "-29.3559",
}
TASKS = [
    ("CrissCross-v0", {"load": "BH", "capacity": 130}, "-15.0951"),
    ("CrissCross-v0", {"load": "BH", "capacity": 60}, "-15.0465"),
    *(
        ("LostSales-v0", dict(zip(("demand", "penalty", "lead_time"), key, strict=True)), gain)
        for key, gain in LOST_SALES.items()
    ),
    ("Perishable-v0", {"shelf_life": 4, "max_order": 20}, "2.46661"),
]
TOLERANCE = 1e-6


def _run(name, parameters):
    warnings.filterwarnings("ignore", "The cap")
    began, clock = time.process_time(), time.perf_counter()
    model = gym.make(name, **parameters).unwrapped.model
    built = time.process_time()
    best = solve(model, tolerance=TOLERANCE)
    assert best.converged
    status = Path("/proc/self/status").read_text().splitlines()
    peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return (
        model.n_states,
        best.gain,
        built - began,
        time.process_time() - built,
        time.perf_counter() - clock,
        peak,
    )


@kept
def in_a_new_process(name, parameters):
    return in_new_process(_run, name, parameters)


def row(name, parameters, reference):
    task = f"`{name}`, {', '.join(f'{key}={value}' for key, value in parameters.items())}"
    states, gain, *seconds, peak = in_a_new_process(name, parameters)
    return [
        task,
        f"{states:,}",
        reference,
        f"{gain:.6f}",
        *(f"{each:.3g}" for each in seconds),
        f"{peak:.1f}",
    ]


def main():
    headings = [
        "Task",
        "States",
        "Reference",
        "Gain",
        "Build, CPU s",
        "Solve, CPU s",
        "Both, elapsed s",
        "Peak, GB",
    ]
    body = f"""
Each gain is proved to a relative {TOLERANCE:g}, in a new process. The references were computed from the tasks'
descriptions by separate programs. The smaller tasks are in `tests/envs/test_standard_tasks.py`. Other jobs shared the
machine, which lengthens the elapsed times. A criss-cross solve includes the check of its caps.

{table(headings, [row(*task) for task in TASKS])}
"""
    record("standard_tasks", "The optima of the large standard tasks", body, ("numpy", "numba", "scipy"))


if __name__ == "__main__":
    main()
