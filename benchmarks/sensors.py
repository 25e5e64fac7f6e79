"""Advice from logs of real-valued sensors: how much it finds, how often it harms, and beside two offline-RL methods.

The rivals need ``pip install scikit-learn d3rlpy``. They are slow, so they get the first few logs only.
"""

import argparse
import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from record import kept, record, table
from sensors_processes import PLANTS

from nudge_gym import TransitionLog
from nudge_gym.models import ModelWarning

SIZES, HARM = (1_000, 5_000, 20_000), 0.005
DISCOUNT, ITERATIONS, GRADIENT_STEPS = 0.95, 25, 2_000


@kept
def known(name):
    """The gains of the logged rule and of the best."""
    return PLANTS[name].gain_of_rule(PLANTS[name].today), PLANTS[name].gain_of_rule(PLANTS[name].optimal)


@kept
def ours(name, rows, seed, is_optimal=False):
    plant = PLANTS[name]
    frame, sensors = plant.log(rows, seed, plant.optimal if is_optimal else None)
    advice = TransitionLog.read(frame, columns={"state": sensors}).recommend()
    gain = plant.gain_of(advice.predict)
    lead = gain - known(name)[is_optimal] if advice.changes else 0.0
    covered = (
        advice.improvement[0] <= lead <= advice.improvement[1],
        advice.interval[0] <= gain <= advice.interval[1],
    )
    return gain, bool(advice.changes), advice.improvement[0] > 0, *covered, len(advice.lines)


@kept
def true_bins(name, rows, seed):
    """Bins on the true variables, cut where the logged rule or the best changes its action most often."""
    plant = PLANTS[name]
    frame, _ = plant.log(rows, seed)
    shape, bins = [len(axis) for axis in plant.axes], {}
    for number, (variable, axis) in enumerate(zip(plant.ranges, plant.axes, strict=True)):
        edges = set()
        for rule in plant.today, plant.optimal:
            places = np.nonzero(np.diff(rule(plant.grid).reshape(shape), axis=number))[number]
            if len(places):
                places = places if len(shape) == 1 else np.quantile(places, [0.2, 0.5, 0.8], method="lower")
                edges |= set(((axis[places] + axis[places + 1]) / 2).round(6))
        bins[variable] = sorted(edges)
    advice = TransitionLog.read(
        frame[[*bins, *frame.columns[-4:]]], columns={"state": list(bins)}, bins=bins
    ).recommend()

    def predict(rows):
        today = np.array(plant.actions)[plant.today(rows[list(bins)].to_numpy())]
        return pd.Series(advice.predict(rows), dtype=object).fillna(pd.Series(today)).to_numpy(str)

    return plant.gain_of(predict)


def arrays(name, rows, seed):
    """Each machine's steps together. The rivals are paid r − ρk at the log's own gain, so that durations count."""
    plant = PLANTS[name]
    frame, sensors = plant.log(rows, seed)
    frame = frame.sort_values("machine", kind="stable")
    pay = (frame.reward - frame.reward.sum() / frame.duration.sum() * frame.duration).to_numpy()
    last = np.append(np.diff(frame.machine) != 0, True)
    return (
        plant,
        frame[sensors].to_numpy(np.float32),
        frame.action.map(plant.actions.index).to_numpy(int),
        pay,
        last,
    )


@kept
def fitted_q(name, rows, seed):
    """Ernst, Geurts and Wehenkel's method, with a forest of extremely randomised trees for each action."""
    from sklearn.ensemble import ExtraTreesRegressor

    plant, x, action, pay, last = arrays(name, rows, seed)
    ahead, steps = np.zeros(len(x)), np.flatnonzero(~last)
    for _ in range(ITERATIONS):
        forests = [
            ExtraTreesRegressor(15, min_samples_leaf=10, random_state=seed).fit(
                x[own], pay[own] + DISCOUNT * ahead[own + 1]
            )
            for own in (steps[action[steps] == each] for each in range(len(plant.actions)))
        ]
        ahead = np.max([forest.predict(x) for forest in forests], axis=0)
    return plant.gain_of(
        lambda frame: np.array(plant.actions)[
            np.argmax([each.predict(frame.to_numpy()) for each in forests], axis=0)
        ]
    )


@kept
def conservative_q(name, rows, seed):
    plant, x, action, pay, last = arrays(name, rows, seed)
    with contextlib.redirect_stdout(io.StringIO()):
        import d3rlpy

        d3rlpy.seed(seed)
        learner = d3rlpy.algos.DiscreteCQLConfig(
            learning_rate=1e-3,
            batch_size=64,
            gamma=DISCOUNT,
            target_update_interval=50,
            encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
            observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(),
        ).create()
        data = d3rlpy.dataset.MDPDataset(
            x, action, pay, np.zeros(len(x)), last, action_size=len(plant.actions)
        )
        quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
        learner.fit(data, GRADIENT_STEPS, GRADIENT_STEPS, **quiet)
    return plant.gain_of(lambda frame: np.array(plant.actions)[learner.predict(frame.to_numpy(np.float32))])


def closed(name, gains):
    today, best = known(name)
    return (np.asarray(gains) - today) / (best - today)


def harms(gains, today):
    return np.asarray(gains) < today - HARM * abs(today)


def safety(logs):
    rows = []
    for name in PLANTS:
        today, best = known(name)
        for size in SIZES:
            gain, _, _, covered, held, lines = np.array(
                [ours(name, size, seed) for seed in range(logs)], float
            ).T
            idle, changed, claimed = np.array(
                [ours(name, size, seed, True) for seed in range(logs)], float
            ).T[:3]
            bins = [true_bins(name, size, seed) for seed in range(logs)] if size == SIZES[-1] else None
            shares = harms(gain, today), covered, held, claimed, changed, harms(idle, best)
            found = f"{closed(name, gain).mean():.0%}", f"{closed(name, bins).mean():.0%}" if bins else ""
            rows.append(
                [name, f"{size:,}", *found, f"{lines.mean():.1f}", *(f"{each.mean():.1%}" for each in shares)]
            )
    header = [
        "process",
        "rows",
        "gap closed",
        "by true bins",
        "lines",
        "harmful",
        "lead covered",
        "gain covered",
    ]
    return table([*header, "if optimal: claims a lead", "changes", "`predict` worse"], rows)


def beside_rivals(logs, most_rows):
    sizes = [size for size in SIZES if size <= most_rows]
    methods, rows = {"advice": lambda *run: ours(*run)[0], "fitted Q": fitted_q, "CQL": conservative_q}, []
    results = {
        (name, size): {
            label: [run(name, size, seed) for seed in range(logs)] for label, run in methods.items()
        }
        for size in sizes
        for name in PLANTS
    }
    for size in (*sizes, None):
        cells = [(name, found) for (name, rows_), found in results.items() if size in (None, rows_)]
        regrets = [np.mean([1 - closed(name, found[label]) for name, found in cells]) for label in methods]
        harmed = [
            np.mean([harms(found[label], known(name)[0]) for name, found in cells]) for label in methods
        ]
        rows.append([f"{size:,}" if size else "all", *(f"{each:.0%}" for each in (*regrets, *harmed))])
    return table(
        ["rows", *(f"regret: {each}" for each in methods), *(f"harmful: {each}" for each in methods)], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=40)
    parser.add_argument("--rival-logs", type=int, default=5)
    parser.add_argument("--rival-rows", type=int, default=SIZES[-1], help="The longest log that they get.")
    parser.add_argument(
        "--without", nargs="*", default=[], choices=list(PLANTS), help="Processes to leave out."
    )
    options = parser.parse_args()
    for name in options.without:
        del PLANTS[name]
    warnings.simplefilter("ignore", ModelWarning)
    gains = table(
        ["process", "logged rule", "best"], [[name, *(f"{x:.4g}" for x in known(name))] for name in PLANTS]
    )
    body = f"""
Each log has ten machines, the true readings, two noisy echoes of each, and eight sensors that drift by themselves.
The operators follow a threshold rule, and act at random in a fifth of the steps. Gains are computed on a fine grid.

{gains}

## What the advice finds

Each row is over {options.logs} logs. An answer is harmful if it is over {HARM:.1%} worse than the logged rule.
The last three columns are for as many more logs, whose operators follow the best rule.
A lead is claimed if its interval lies above 0.
Where the advice is to change nothing, `predict` gives the logged rule as it was read from the log.

{safety(options.logs)}

## Beside offline RL

These are over the first {options.rival_logs} logs of each process and size. Regret is the share of the gap left.
Fitted Q-iteration has {ITERATIONS} rounds of extremely randomised trees.
CQL is d3rlpy's, with {GRADIENT_STEPS:,} gradient steps. Both discount by {DISCOUNT}, and neither was tuned.

{beside_rivals(options.rival_logs, options.rival_rows)}
"""
    record("sensors", "Advice from real-valued sensors", body, ("numpy", "scikit-learn", "d3rlpy"))


if __name__ == "__main__":
    main()
