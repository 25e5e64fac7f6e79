"""Processes on a history: whether intervals cover, what the agent learns, and what it costs in time and memory.

``--only`` names some of the parts. Finished runs are kept, and the page reports all that are. The parts ``restaurant``
and ``warehouse`` have budgets in seconds, and need an idle machine.
"""

import argparse
import inspect
import resource
import time
import warnings
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
from gymnasium.spaces import Box, Dict
from record import KEPT, in_new_process, kept, record, table
from scipy.signal import lfilter

from nudge_gym import OptimalNudgingAgent, Process, compare_policies, evaluate_gain, tune, write_report
from nudge_gym.core.estimate import Sums
from nudge_gym.models.process.runs import Copies, loop_of
from nudge_gym.models.process.simulator import simulator_of

WEEK = np.array([0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 0.9])
SEEDS = range(3)


def autoregression(rng, shape, correlation, deviation):
    noise = rng.normal(0, deviation * (1 - correlation**2) ** 0.5, (shape[0] + 200, *shape[1:]))
    return lfilter([1], [1, -correlation], noise, axis=0)[200:]


# Intervals


def regimes(rng, shape, length):
    switches = rng.integers(2, size=shape[1]) + np.cumsum(rng.random(shape) < 1 / length, axis=0)
    return np.where(switches % 2, 26.0, 14.0)


MEANS = {
    "independent": lambda rng, shape: np.full(shape, 20.0),
    "weekly": lambda rng, shape: 20 * np.resize(WEEK, shape[0])[:, None] * np.ones(shape),
    "autocorrelated": lambda rng, shape: 20 * np.exp(autoregression(rng, shape, 0.8, 0.3)),
    "regimes of 20 rows": lambda rng, shape: regimes(rng, shape, 20),
    "regimes of 40 rows": lambda rng, shape: regimes(rng, shape, 40),
}
LEVELS, HISTORIES = (44, 54), 200
COVERAGE = """\
## Intervals

A shop with lost sales and a lead time of one day compares the base stocks 44 and 54, on 200 generated histories in
each row. Demand is Poisson, with a mean that is constant, follows the week, is the exponential of an autoregression
with correlation 0.8, or switches at random between 14 and 26. The truth is from a separate NumPy loop over 14
million rows. The needed width is that within which 95% of that loop's estimates fall, on 4,000 histories of the
same length. The aim is a coverage of at least 90%, at no more than 1.5 times that width. A coverage has a standard
error of 2 points.

With regimes of 40 rows, a history of 200 holds only about five. Neither fewer batches nor a correction for their bias
brought that row to 90%."""


def shop_day(stock, order, rng, row):
    left = stock - row.demand
    return max(left, 0) + order, -max(left, -4 * left)


def differences_by_hand(demand):
    """The second level's gain less the first's, on each column of demand."""
    levels = np.array(LEVELS)[:, None]
    stock = np.full((2, demand.shape[1]), 25)
    total = np.zeros(stock.shape)
    for row in demand:
        left = stock - row
        total -= np.maximum(left, -4 * left)
        stock = np.maximum(left, 0) + np.maximum(levels - stock, 0)
    return (total[1] - total[0]) / len(demand)


@kept
def coverage(kind, rows):
    rng = np.random.default_rng([1, rows])
    truth = differences_by_hand(rng.poisson(MEANS[kind](rng, (14_000, 1000)))).mean()
    errors = differences_by_hand(rng.poisson(MEANS[kind](rng, (rows, 4000)))) - truth
    rules = [lambda stock, level=level: max(level - stock, 0) for level in LEVELS]
    found = []
    for demand in rng.poisson(MEANS[kind](rng, (rows, HISTORIES))).T:
        period = 7 if kind == "weekly" else None
        shop = Process.from_step(
            25, range(55), shop_day, history={"demand": demand}, period=period, compiled=False
        )
        found.append(compare_policies(shop, rules).loc[1, ["difference_low", "difference_high"]])
    low, high = np.array(found, float).T
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low) / (
        2 * np.quantile(abs(errors), 0.95)
    )


def coverage_rows(run):
    for kind in MEANS:
        for rows in 200, 2000:
            if found := run(coverage, kind, rows):
                yield kind, f"{rows:,}", f"{found[0]:.1%}", f"{found[1]:.2f}"


# The restaurant

FITTED_DAYS = 532
CALENDAR = ("weekday", "is_holiday", "is_closed")
WEATHER = ("wind", "clouds", "rain", "sunshine", "temperature")
RESTAURANT = """\
## A restaurant's real demand

The data are `yaz_data.csv` and `yaz_target.csv` of [opimwue/ddop](https://github.com/opimwue/ddop), whose folder
`--restaurant` names. Each day seven ingredients are prepared, at an expense of 1 for each unit left and 4 for each
unit short. The default agent has the first 532 days and one minute, and is tested on the other 233. The aim is at
most 70. The 0.8 quantile of each weekday costs 68.35, and that of all days 80.70."""


def kitchen_day(state, prepared, rng, row):
    left = np.array(prepared) - row.demand
    return state, -np.maximum(left, -4 * left).sum()


def restaurant_rows(folder):
    demand = pd.read_csv(Path(folder, "yaz_target.csv")).to_numpy()
    return pd.read_csv(Path(folder, "yaz_data.csv")).assign(demand=list(demand))


def restaurant_expense(frame, known, seed, **budget):
    kitchen = Process.from_step(
        0, Box(0, 100, (7,)), kitchen_day, history=frame[:FITTED_DAYS], known=known, period=7
    )
    agent = OptimalNudgingAgent(kitchen, seed=seed).learn(**budget)
    return -evaluate_gain(agent, kitchen.with_history(frame[FITTED_DAYS:])).gain


@kept
def restaurant(known, seed):
    return restaurant_expense(restaurant_rows(OPTIONS.restaurant), known, seed, seconds=60)


def restaurant_table_rows(run):
    for name, known in (
        ("the weekday", CALENDAR[:1]),
        ("the weekday, holidays and weather", CALENDAR + WEATHER),
    ):
        if found := [each for seed in SEEDS if (each := run(restaurant, known, seed))]:
            yield name, len(found), f"{median(found):.2f}", f"{max(found):.2f}"


# The warehouse

WAREHOUSE = """\
## A warehouse and ten stores

Each history has six years of daily demand, with a yearly season of ±35%, a weekly pattern, and a common drift.
Orders reach the warehouse in three days and shipments the stores in two. Today's rule is an echelon base stock in
days of cover of each store's smoothed demand, tuned on the first four years. The default agent starts from it, has
those years and 45 seconds, and knows the weekday and the season. Both are tested on the last two years. The aim is
a saving on average, and no loss of over 1%. Stating the task, tuning, learning, testing and the page take
{lines} lines, without imports and blank lines."""


def seasonal_history(seed):
    rng = np.random.default_rng([3, seed])
    dates = pd.date_range("2018-01-01", "2023-12-31")
    angle = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    level = (1 + 0.35 * np.sin(angle + rng.uniform(0, 7))) * WEEK[dates.day_of_week]
    level *= np.exp(autoregression(rng, level.shape, 0.9, 0.1))
    demand = pd.DataFrame(rng.poisson(level[:, None] * rng.uniform(4, 16, 10)), dates).add_prefix("demand_")
    return demand.assign(weekday=dates.day_name(), sine=np.sin(angle), cosine=np.cos(angle))


def warehouse_trial(frame, seed, **budget):
    def day(chain, action, rng, row):
        depot, stores = chain["depot"], chain["stores"]  # Each store has stock, a shipment and a forecast.
        shipped = action["ship"] * min(1, depot[0] / max(action["ship"].sum(), 1e-9))
        left = stores[:, 0] - row.demand
        spare = max(depot[0] - shipped.sum(), 0)
        depot[:] = spare + depot[1], depot[2], action["order"]
        stores[:, 0] = np.maximum(left, 0) + stores[:, 1]
        stores[:, 1] = shipped
        stores[:, 2] += 0.1 * (row.demand - stores[:, 2])
        return chain, -0.3 * spare - np.maximum(left, -9 * left).sum()

    def echelon(chain, known, cover, safety, total):
        position, forecast = chain["stores"][:, :2].sum(axis=1), chain["stores"][:, 2]
        order = total * forecast.sum() - chain["depot"].sum() - position.sum()
        return {"order": order, "ship": cover * forecast + safety * np.sqrt(forecast) - position}

    start = {"depot": np.full(3, 100.0), "stores": np.full((10, 3), 10.0)}
    actions = Dict(order=Box(0, 400, ()), ship=Box(0, 60, (10,)))
    known = ["weekday", "sine", "cosine"]
    chain = Process.from_step(start, actions, day, history=frame[:"2021"], known=known, period=7)
    ranges = {"cover": (1.0, 6.0), "safety": (0.0, 8.0), "total": (4.0, 12.0)}
    today = tune(chain, echelon, ranges, 10**7, seed=seed).policy
    agent = OptimalNudgingAgent(chain, current=today, seed=seed).learn(**budget)
    tested = compare_policies(chain.with_history(frame["2022":]), {"today": today, "learnt": agent})
    write_report(tested, KEPT / f"warehouse-{seed}.html")
    return tested


@kept
def warehouse(seed):
    today, learnt = warehouse_trial(seasonal_history(seed), seed, seconds=45).itertuples()
    return [each / -today.gain for each in (learnt.difference, learnt.difference_low, learnt.difference_high)]


def warehouse_rows(run):
    found = {seed: each for seed in range(10) if (each := run(warehouse, seed))}
    for seed, (saving, low, high) in found.items():
        yield seed, f"{saving:+.1%}", f"{low:+.1%} to {high:+.1%}"
    if found:
        yield "mean", f"{mean(each[0] for each in found.values()):+.1%}", ""


# Speed and memory

SPEED = """\
## Speed and memory

A compiled base-stock rule on one core, by processor time, with the demand drawn from a Poisson law or resampled
from 1,456 rows. Each figure is the median of three runs. The aim is a ratio of at least 0.5. The peak memory is
that of a new Python process which makes a frame of a million rows and 100 columns of reals, itself 800 MB, states a
process on it and measures a rule. The aim is under 2 GB."""


def pace(process, rule):
    simulator = simulator_of(process)
    loop = loop_of(simulator, rule)
    assert loop.is_compiled({})
    copies = Copies.at_start(simulator, 16, 0)
    began = time.process_time()
    loop.run(copies, Sums(16, 500_000), {}, threads=1)
    return 8e6 / (time.process_time() - began)


@kept
def speed(stores, has_known):
    def one(stock, order, demand):
        left = stock - demand
        return max(left, 0) + order, -max(left, -4 * left)

    def several(stock, order, demand):
        left = stock - demand
        return np.maximum(left, 0) + np.array(order), -np.maximum(left, -4 * left).sum()

    size = None if stores == 1 else stores
    step, start, actions = (several, np.zeros(size), Box(0, 50, (size,))) if size else (one, 0, range(51))
    rows = {
        "demand": np.random.default_rng(0).poisson(20, (1456, stores)),
        "weekday": np.resize(list("abcdefg"), 1456),
    }
    drawn = Process.from_step(
        start, actions, lambda stock, order, rng: step(stock, order, rng.poisson(20, size))
    )
    played = Process.from_step(
        start,
        actions,
        lambda stock, order, rng, row: step(stock, order, row.demand),
        history=rows,
        known=["weekday"] if has_known else [],
        period=7,
    )

    def rule(stock, *known):
        return 50 - stock

    return np.median([(pace(drawn, rule), pace(played, rule)) for _ in SEEDS], axis=0).tolist()


def peak_megabytes():
    frame = pd.DataFrame(np.random.default_rng(0).random((10**6, 100)), copy=False).add_prefix("x")
    process = Process.from_step(
        0, Box(0, 99, ()), lambda _, made, rng, row: (0, -abs(made - row.x.sum())), history=frame
    )
    evaluate_gain(lambda state: 50, process)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


@kept
def memory():
    return in_new_process(peak_megabytes)


def speed_rows(run):
    for stores in 1, 10:
        for has_known in False, True:
            if found := run(speed, stores, has_known):
                name = f"{stores} store(s){', weekday known' if has_known else ''}"
                yield name, f"{found[0]:.2g}", f"{found[1]:.2g}", f"{found[1] / found[0]:.2f}"
    if megabytes := run(memory):
        yield "peak memory", "", f"{megabytes:,.0f} MB", ""


LINES = sum(bool(line.strip()) for line in inspect.getsourcelines(warehouse_trial)[0][1:])
PARTS = {
    "intervals": (COVERAGE, ["demand", "rows", "coverage", "width over needed"], coverage_rows),
    "restaurant": (RESTAURANT, ["known", "seeds", "median expense", "worst"], restaurant_table_rows),
    "warehouse": (WAREHOUSE.format(lines=LINES), ["history", "saving", "95% interval"], warehouse_rows),
    "speed": (SPEED, ["task", "drawn, steps a second", "with a history", "ratio"], speed_rows),
}
OPTIONS = argparse.Namespace()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--restaurant", metavar="FOLDER")
    parser.parse_args(namespace=OPTIONS)
    if "restaurant" in OPTIONS.only and OPTIONS.restaurant is None:
        parser.error("the part restaurant needs --restaurant FOLDER")
    warnings.simplefilter("ignore")
    sections = []
    for name, (method, header, rows_of) in PARTS.items():

        def run(function, *arguments, is_wanted=name in OPTIONS.only):
            return function(*arguments) if is_wanted or function.check_call_in_cache(*arguments) else None

        rows = list(rows_of(run))
        sections.append(f"{method}\n\n{table(header, rows) if rows else 'It has not been measured.'}")
    record("history", "Processes on a history", "\n\n".join(sections), ("numpy", "pandas", "numba"))


if __name__ == "__main__":
    main()
