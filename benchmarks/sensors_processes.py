"""Processes with real-valued readings whose best rules are known, and logs of them.

Each states one step for many copies at once. Its optimum comes from ``solve`` on a fine grid, and any rule's gain from
the same grid, over which the sensors that do not matter are drawn afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nudge_gym import SMDP, solve

UNITS, WARM_UP, DEVIATION = 10, 50, 0.2
"""A log has ten machines. In a fifth of its steps the operator picks an action at random."""
IRRELEVANT, DRAWS, SENSOR_DRAWS = 8, 1500, 8


@dataclass
class Plant:
    """``step(x, action, rng)`` gives the next readings, the reward and the duration. ``today(x)`` is the rule."""

    ranges: dict[str, tuple[float, float]]
    actions: list[str]
    step: Callable
    today: Callable

    @cached_property
    def axes(self):
        return [np.linspace(*ends, 401 if len(self.ranges) == 1 else 51) for ends in self.ranges.values()]

    @cached_property
    def grid(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    def clipped(self, x):
        return x.clip(*np.transpose(list(self.ranges.values())))

    def nearest(self, x, shake=0.5):
        places = [(x[:, n] - axis[0]) / (axis[1] - axis[0]) for n, axis in enumerate(self.axes)]
        places = np.floor(np.array(places) + shake).astype(int)
        return np.ravel_multi_index(tuple(places), [len(axis) for axis in self.axes], mode="clip")

    @cached_property
    def arrays(self):
        """For each action: the moves between the grid's points, by unbiased rounding, and the mean reward and time."""
        rng, n, found = np.random.default_rng(0), len(self.grid), []
        draws = DRAWS * (10 if len(self.axes) == 1 else 1)
        x = np.repeat(self.grid, draws, axis=0)
        for action in range(len(self.actions)):
            after, reward, cost = self.step(x, np.full(len(x), action), rng)
            targets = self.nearest(self.clipped(after), rng.random(x.T.shape))
            moves = sp.csr_array((np.full(len(x), 1 / draws), (np.arange(len(x)) // draws, targets)), (n, n))
            found.append(
                (moves, *(np.broadcast_to(each, len(x)).reshape(n, -1).mean(1) for each in (reward, cost)))
            )
        return found

    @cached_property
    def best(self):
        moves, reward, cost = zip(*self.arrays, strict=True)
        return solve(SMDP.from_arrays(list(moves), np.transpose(reward), np.transpose(cost)))

    def optimal(self, x):
        return self.best.policy[self.nearest(x)]

    def gain(self, shares):
        """That of a rule which takes each action with these chances at the grid's points."""
        moves, reward, cost = (
            sum(sp.diags_array(shares[:, a]) @ self.arrays[a][part] for a in range(len(self.actions)))
            for part in range(3)
        )
        visits, forward = np.full(len(shares), 1 / len(shares)), moves.T.tocsr()
        for _ in range(5000):
            before, visits = visits, (visits + 3 * forward @ visits) / 4
            if np.abs(visits - before).sum() < 1e-8:
                break
        return float(visits @ reward / (visits @ cost))

    def gain_of(self, predict):
        """``predict`` takes a frame of sensors, and gives each row's label. Points are drawn within each grid cell."""
        rng, x = np.random.default_rng(1), np.repeat(self.grid, SENSOR_DRAWS, axis=0)
        inner = (x > self.grid.min(0)) & (x < self.grid.max(0))
        x = x + inner * rng.uniform(-0.5, 0.5, x.shape) * [axis[1] - axis[0] for axis in self.axes]
        labels = np.asarray(predict(self.sensors(x, rng.normal(size=(len(x), IRRELEVANT)), rng)))
        return self.gain((labels[:, None] == self.actions).reshape(len(self.grid), SENSOR_DRAWS, -1).mean(1))

    def gain_of_rule(self, rule):
        return self.gain_of(lambda frame: np.array(self.actions)[rule(frame[list(self.ranges)].to_numpy())])

    def sensors(self, x, weather, rng):
        """The true readings, two noisy echoes of each, and sensors that drift by themselves."""
        columns = {f"ambient_{n}": 20 + 3 * each for n, each in enumerate(weather.T)}
        for (name, (low, high)), values in zip(self.ranges.items(), x.T, strict=True):
            columns[f"{name}_echo"] = 3 * values + rng.normal(0, 0.2 * (high - low), len(x))
            columns[name] = values
            columns[f"{name}_mixed"] = values + 0.1 * (high - low) * (weather[:, 0] + rng.normal(size=len(x)))
        return pd.DataFrame(columns)

    def log(self, rows, seed, rule=None, units=UNITS, irrelevant=IRRELEVANT):
        rng, rule, frames = np.random.default_rng(seed), rule or self.today, []
        x, weather = np.tile(self.grid[0], (units, 1)), rng.normal(size=(units, irrelevant))
        for time in range(-WARM_UP, rows // units):
            action = np.where(
                rng.random(units) < DEVIATION, rng.integers(len(self.actions), size=units), rule(x)
            )
            after, reward, cost = self.step(x, action, rng)
            if time >= 0:
                frames.append((x, weather, action, reward, cost + np.zeros(units)))
            x, weather = self.clipped(after), 0.9 * weather + np.sqrt(0.19) * rng.normal(size=weather.shape)
        x, weather, action, reward, cost = map(np.concatenate, zip(*frames, strict=True))
        sensors = self.sensors(x, weather, rng)
        rest = {"action": np.array(self.actions)[action], "reward": reward, "duration": cost}
        return sensors.assign(machine=np.arange(len(x)) % units, **rest), list(sensors)


def wear(rise, hazard, midpoint, service, repair):
    """Vibration grows, and with it the chance of a breakdown. A service takes less time and money than a repair."""

    def step(x, action, rng):
        v, runs = x[:, 0], action == 0
        breaks = runs & (rng.random(len(v)) < hazard / (1 + np.exp(midpoint - v)))
        after = np.where(runs & ~breaks, v + rng.gamma(2, rise / 2, len(v)), rng.uniform(0, 1, len(v)))
        reward = np.where(runs, 20 - 0.5 * v + rng.normal(0, 2, len(v)) - repair * breaks, -service)
        return after[:, None], reward, np.where(runs, 1 + 3.0 * breaks, 1.0)

    return step


def clogging(rate, output, cleaning):
    """A filter's flow falls as the pressure across it rises. Cleaning takes two hours."""

    def step(x, action, rng):
        p, runs = x[:, 0], action == 0
        after = np.where(runs, p + rng.exponential(rate, len(p)), rng.uniform(0, 0.05, len(p)))
        return (
            after[:, None],
            np.where(runs, output * (1 - p**2) + rng.normal(0, 4, len(p)), -cleaning),
            2.0 - runs,
        )

    return step


def kiln(heating, damage):
    """Running fast pays more and heats the kiln, which spoils goods when it is hot. It can also rest."""

    def step(x, action, rng):
        heat = x[:, 0]
        after = heat + np.array([-4.0, heating, -25.0])[action] + rng.normal(0, 4, len(heat))
        spoilt = damage * np.maximum(heat - 55, 0) ** 2 / 100 * (action < 2)
        return after[:, None], np.array([10.0, 17.0, 0.0])[action] - spoilt + rng.normal(0, 3, len(heat)), 1.0

    return step


def store(capacity, swing):
    """A tank is filled at a price that wanders, and demand that it cannot meet is lost."""

    def step(x, action, rng):
        level, price = x.T
        bought = np.minimum(3.0 * action, capacity - level)
        sold = np.minimum(level + bought, rng.gamma(4, 0.3, len(level)))
        after = np.c_[level + bought - sold, 5 + 0.7 * (price - 5) + rng.normal(0, swing, len(level))]
        return after, 9 * sold - price * bought - 0.1 * level, 1.0

    return step


def press(load):
    """Two parts wear apart, and each lowers the yield. One overhaul renews both."""

    def step(x, action, rng):
        runs = action == 0
        after = np.where(
            runs[:, None], x + rng.exponential([0.5, 0.35], x.shape), rng.uniform(0, 0.5, x.shape)
        )
        return (
            after,
            np.where(runs, 30 - load * (x**2 @ [0.5, 0.8]) + rng.normal(0, 4, len(x)), -25.0),
            2.0 - runs,
        )

    return step


def above(level, column=0):
    return lambda x: (x[:, column] > level).astype(int)


def below(level, column=0):
    return lambda x: (x[:, column] < level).astype(int)


PLANTS = {
    "bearing": Plant({"vibration": (0, 12)}, ["run", "service"], wear(0.7, 0.6, 6.5, 10, 100), above(7)),
    "filter": Plant({"pressure": (0, 1.5)}, ["run", "clean"], clogging(0.1, 40, 10), above(1.0)),
    "kiln": Plant(
        {"heat": (20, 110)}, ["slow", "fast", "rest"], kiln(7, 2.5), lambda x: np.where(x[:, 0] > 85, 2, 1)
    ),
    "tank": Plant({"level": (0, 10), "price": (0, 10)}, ["wait", "fill"], store(10, 1.4), below(2)),
    "press": Plant({"die": (0, 12), "ram": (0, 12)}, ["run", "overhaul"], press(1.0), above(6)),
}
TUNING = {
    "gearbox": Plant({"noise": (0, 12)}, ["run", "service"], wear(1.1, 0.4, 5, 15, 120), above(8)),
    "sieve": Plant({"load": (0, 1.5)}, ["run", "clean"], clogging(0.2, 60, 25), above(0.55)),
    "oven": Plant({"heat": (20, 110)}, ["slow", "fast", "rest"], kiln(10, 4), below(40)),
    "silo": Plant({"level": (0, 6), "price": (0, 10)}, ["wait", "fill"], store(6, 1.8), below(3)),
}
"""The constants of the advice were chosen on these, and not on those above."""
