"""Varied small tasks with exact optima, on which the constants of the default agent's network are chosen.

None is a standard task. Each family stands for a kind of difficulty, and ``make(family, seed)`` draws its parameters.
The agent gets a task with no caps. The exact model has caps that a good policy does not feel.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from scipy import linalg, stats

from nudge_gym import SMDP, evaluate, solve

Act = Callable[[Any, Any], Any]
"""Actions for a batch of states and their masks."""


def counts(size: int, low: float = 0) -> Box:
    return Box(low, np.inf, (size,), np.int64)


def cut(chances: Any) -> Any:
    """Chances of 0, 1, 2 and so on, with what is left over given to the last."""
    chances = np.array(chances, float)
    chances[..., -1] += 1 - chances.sum(axis=-1)
    return chances.clip(0)


class Task:
    """``chances`` gives the odds of each outcome, and ``move`` the next states, rewards and costs of some outcomes."""

    observation_space: Any
    action_space: Any
    caps: list[tuple[int, int]]
    exponential = False
    """Whether a step's time is exponential, and its reward runs with the time."""

    def start(self, copies: int) -> Any:
        return np.zeros((copies, *self.observation_space.shape), self.observation_space.dtype)

    def chances(self, x: Any, a: Any) -> Any:
        raise NotImplementedError

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        raise NotImplementedError

    def mask(self, x: Any) -> Any:
        return None

    def step(self, x: Any, a: Any, uniform: Any) -> tuple[Any, Any, Any]:
        """``uniform`` has a row of random numbers for each state."""
        totals = np.cumsum(self.chances(x, a), axis=-1)
        outcome = (totals[..., :-1] <= uniform[:, :1]).sum(axis=1)
        y, reward, cost = self.move(x, a, outcome)
        time = -np.log1p(-uniform[:, 1]) if self.exponential else np.ones(len(x))
        return y, reward * time, cost * time

    @cached_property
    def states(self) -> Any:
        return np.array(list(product(*(range(low, high + 1) for low, high in self.caps))))

    @cached_property
    def sizes(self) -> list[int]:
        space = self.action_space
        return (
            [2] * space.n
            if isinstance(space, MultiBinary)
            else np.ravel(
                getattr(space, "nvec", None) if isinstance(space, MultiDiscrete) else space.n
            ).tolist()
        )

    def number(self, x: Any) -> Any:
        low, high = np.array(self.caps).T
        return np.ravel_multi_index(tuple((x.clip(low, high) - low).T), high - low + 1)

    @cached_property
    def model(self) -> SMDP:
        x, entries, mask = self.states, [], self.mask(self.states)
        for number, action in enumerate(product(*map(range, self.sizes))):
            rows = np.arange(len(x)) if mask is None else np.flatnonzero(mask[:, number])
            a = np.tile(action, (len(rows), 1))
            chances = self.chances(x[rows], a) * np.ones((len(rows), 1))
            for outcome, chance in enumerate(chances.T):
                y, reward, cost = self.move(x[rows], a, np.full(len(rows), outcome))
                columns = np.broadcast_arrays(rows, number, self.number(y), chance, reward, cost)
                entries.append([column[chance > 0] for column in columns])
        return SMDP.from_transitions(*map(np.concatenate, zip(*entries, strict=True)))

    @cached_property
    def best(self) -> float:
        return solve(self.model, start=int(self.number(self.start(1))[0])).gain

    def regret(self, act: Act) -> float:
        actions = np.asarray(act(self.states, self.mask(self.states)), int).reshape(len(self.states), -1)
        policy = np.ravel_multi_index(tuple(actions.T), self.sizes)
        return (self.best - evaluate(self.model, policy, start=int(self.number(self.start(1))[0]))) / abs(
            self.best
        )


class JointOrders(Task):
    """Two goods share a lorry. A backlog has no bound, and ordering nothing saves the set-up."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = counts(2, -np.inf), MultiDiscrete([10, 10])
        self.caps, self.setup, self.backlog = [(-14, 20)] * 2, rng.uniform(8, 20), rng.choice([9, 39, 199], 2)
        self.odds = np.outer(
            *(cut(stats.poisson.pmf(range(6), mean)) for mean in rng.uniform(1, 2, 2))
        ).ravel()

    def chances(self, x: Any, a: Any) -> Any:
        return self.odds

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        y = x + a - np.column_stack(np.divmod(outcome, 6))
        return y, -self.setup * a.any(axis=1) - np.maximum(y, -self.backlog * y).sum(axis=1), 1.0


class Yield(Task):
    """A batch takes two periods, and each unit may then be scrap, so the noise grows with the action."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = counts(2, -np.inf), Discrete(12)
        self.caps, self.backlog = [(-30, 45), (0, 11)], rng.uniform(9, 99)
        self.good = stats.binom.pmf(np.arange(12), np.arange(12)[:, None], rng.uniform(0.55, 0.8))
        self.demand = cut(stats.poisson.pmf(range(9), rng.uniform(2.5, 3.5)))

    def chances(self, x: Any, a: Any) -> Any:
        return (self.good[a[:, 0], :, None] * self.demand).reshape(len(x), -1)

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        good, demand = np.divmod(outcome, 9)
        left = x[:, 0] - demand
        return np.column_stack([left + x[:, 1], good]), -np.maximum(left, -self.backlog * left), 1.0


class Ripening(Task):
    """Goods ripen through three rooms, and half of what is ripe and unsold spoils. Sales are lost; space is masked."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = MultiDiscrete([19, 10, 10]), Discrete(10)
        self.caps, self.price = [(0, 18), (0, 9), (0, 9)], rng.uniform(2, 4)
        self.odds = cut(stats.nbinom.pmf(range(16), 6, rng.uniform(0.52, 0.62)))

    def mask(self, x: Any) -> Any:
        return np.arange(10) <= np.maximum(24 - x.sum(axis=1), 0)[:, None]

    def chances(self, x: Any, a: Any) -> Any:
        return self.odds

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        sold = np.minimum(x[:, 0], outcome)
        y = np.column_stack([(x[:, 0] - sold + 1) // 2 + x[:, 1], x[:, 2], a[:, 0]])
        return y, self.price * sold - a[:, 0], 1.0


class Tandem(Task):
    """Two heavily loaded stations in series share a helper. Time is exponential, and the queues mix slowly."""

    exponential = True

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space, self.caps = counts(2), Discrete(2), [(0, 220), (0, 70)]
        self.holding, self.helper = np.array([1, rng.uniform(1.5, 3)]), rng.uniform(0.6, 1)
        self.arrivals = rng.uniform(0.91, 0.94) * (1 + self.helper / 2)

    def rates(self, x: Any, a: Any) -> Any:
        serving = (x > 0) * (1 + self.helper * (a == np.arange(2)))
        return np.column_stack([np.full(len(x), self.arrivals), serving])

    def chances(self, x: Any, a: Any) -> Any:
        rates = self.rates(x, a)
        return rates / rates.sum(axis=1, keepdims=True)

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        time = 1 / self.rates(x, a).sum(axis=1)
        return x + np.array([[1, 0], [-1, 1], [0, -1]])[outcome], -(x @ self.holding) * time, time


class Impatience(Task):
    """After each call, wake some reserves. Callers give up, so the noise depends on the state and the action."""

    exponential = True

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space, self.caps = counts(2), Discrete(4), [(0, 50), (0, 24)]
        self.wage, self.serve, self.leave = (
            rng.uniform(1.5, 2.5),
            rng.uniform(0.25, 0.4),
            rng.uniform(0.08, 0.16),
        )
        self.calls = cut(stats.poisson.pmf(range(7), rng.uniform(1.8, 2.6)))
        many = np.arange(400)[:, None]
        self.served, self.left = (
            cut(stats.binom.pmf(np.arange(n), many, p)) for n, p in ((9, self.serve), (5, self.leave))
        )

    def chances(self, x: Any, a: Any) -> Any:
        served, left = self.served[x.min(axis=1).clip(0, 399)], self.left[x[:, 1].clip(0, 399)]
        return np.einsum("ns,nl,c->nslc", served, left, self.calls).reshape(len(x), -1)

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        served, left, calls = np.unravel_index(outcome, (9, 5, 7))
        y = x + np.column_stack([calls - served, a[:, 0] - left])
        return y, -(x[:, 0] + self.wage * x[:, 1] + a[:, 0]), 1.0


class Rounds(Task):
    """Six machines run empty. A round refills any of them, and takes longer the more it visits."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space, self.caps = (
            MultiDiscrete([4] * 6),
            MultiBinary(6),
            [(0, 3)] * 6,
        )
        self.setup, self.lost, self.use = rng.uniform(8, 16), rng.uniform(4, 9, 6), rng.uniform(0.1, 0.3, 6)
        self.flags = np.array(list(product((0, 1), repeat=6)))
        self.odds = np.where(self.flags, self.use, 1 - self.use).prod(axis=1)

    def chances(self, x: Any, a: Any) -> Any:
        return self.odds

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        x, visits = np.where(a > 0, 0, x), a.sum(axis=1)
        reward = 8 - self.setup * (visits > 0) - 1.5 * visits - (x == 3) @ self.lost
        return np.minimum(x + self.flags[outcome], 3), reward - 8, 1 + 0.1 * visits


class Polling(Task):
    """One server moves among three queues, and a move takes time. Where it stands is a name."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = counts(4), Discrete(3)
        self.caps, self.rate, self.holding = (
            [(0, 17)] * 3 + [(0, 2)],
            rng.uniform(0.12, 0.2, 3),
            rng.uniform(1, 3, 3),
        )
        self.arrivals = np.array(list(product(range(3), repeat=3)))
        self.odds = np.array(
            [
                np.prod(
                    [
                        cut(stats.poisson.pmf(range(3), rate * time))[n]
                        for rate, n in zip(self.rate, self.arrivals.T, strict=True)
                    ],
                    axis=0,
                )
                for time in (1, 2)
            ]
        )

    def chances(self, x: Any, a: Any) -> Any:
        return self.odds[(a[:, 0] != x[:, 3]) * 1]

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        time = 1.0 + (a[:, 0] != x[:, 3])
        queues = np.maximum(x[:, :3] - (a == np.arange(3)) * (time == 1)[:, None], 0) + self.arrivals[outcome]
        return np.column_stack([queues, a]), -(x[:, :3] @ self.holding) * time, time


class Risk(Task):
    """Two boilers foul. Running one hard pays more, and rarely ruins it: the action changes odds, not means alone."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space, self.caps = counts(2), MultiDiscrete([4, 4]), [(0, 24)] * 2
        self.ruin, self.hazard = rng.uniform(100, 250), rng.uniform(2e-4, 5e-4)

    def chances(self, x: Any, a: Any) -> Any:
        ruined, fouled = (self.hazard * x * a**2 / 3).clip(0, 0.3), 0.15 * a
        each = np.stack([1 - ruined - fouled, fouled, ruined], axis=2)
        return (each[:, 0, :, None] * each[:, 1, None, :]).reshape(len(x), 9)

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        events = np.column_stack(np.divmod(outcome, 3))
        y = np.where((a == 0) | (events == 2), 0, x + events)
        reward = 6 * np.sqrt(a.sum(axis=1)) - (0.04 * x * a + 14 * (a == 0) + self.ruin * (events == 2)).sum(
            axis=1
        )
        return y, reward, 1.0 + (a == 0).any(axis=1)


class Offcuts(Task):
    """Orders are cut from two bars, and a bar that is too short is scrapped. Neighbouring states differ sharply."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.lengths, self.odds = (
            np.sort(rng.choice(np.arange(3, 12), 4, replace=False)),
            rng.dirichlet([6] * 4),
        )
        self.observation_space, self.action_space = MultiDiscrete([24, 24, 4]), Discrete(2)
        self.caps = [(0, 23), (0, 23), (0, 3)]

    def chances(self, x: Any, a: Any) -> Any:
        return self.odds

    def move(self, x: Any, a: Any, outcome: Any) -> tuple[Any, Any, Any]:
        rows, y, length = np.arange(len(x)), x.copy(), self.lengths[x[:, 2]]
        left = 23 - x[rows, a[:, 0]]
        y[rows, a[:, 0]], y[:, 2] = np.where(left < length, 0, 23 - left) + length, outcome
        return y, -1.0 * left * (left < length), 1.0


class Simulated(Task):
    """A task with real states, whose regret is simulated beside its best policy on the same random numbers."""

    def optimal(self, x: Any, mask: Any) -> Any:
        raise NotImplementedError

    def gain(self, act: Act) -> float:
        rng, x, sums = np.random.default_rng(0), self.start(256), np.zeros(2)
        for time in range(1200):
            x, reward, cost = self.step(x, act(x, None), rng.random((len(x), DRAWS)))
            sums += (reward.sum(), cost.sum()) if time >= 200 else 0
        return float(sums[0] / sums[1])

    @cached_property
    def best(self) -> float:
        return self.gain(self.optimal)

    def regret(self, act: Act) -> float:
        return (self.best - self.gain(act)) / abs(self.best)


class Regulator(Simulated):
    """Eight linear states, which drift apart if left alone, and four real controls. Riccati's equation solves it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = Box(-np.inf, np.inf, (8,), float), Box(-8, 8, (4,), float)
        self.drift, self.control = (
            1.02 * stats.ortho_group.rvs(8, random_state=rng),
            rng.normal(size=(8, 4)) / 2,
        )
        cost = self.control.T @ linalg.solve_discrete_are(self.drift, self.control, np.eye(8), np.eye(4))
        self.feedback = np.linalg.solve(np.eye(4) + cost @ self.control, cost @ self.drift)

    def step(self, x: Any, a: Any, uniform: Any) -> tuple[Any, Any, Any]:
        y = x @ self.drift.T + a @ self.control.T + np.sqrt(12) * (uniform - 0.5)
        return y.clip(-1e6, 1e6), -(x**2).sum(axis=1) - (a**2).sum(axis=1), np.ones(len(x))

    def optimal(self, x: Any, mask: Any) -> Any:
        return (-x @ self.feedback.T).clip(-8, 8)


class Dams(Simulated):
    """Water passes two dams over the seasons. A release is real, and cut to what is there. A fine grid solves it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = Box(0, 12, (3,), float), Box(0, 4, (2,), float)
        self.price = 10 + rng.uniform(3, 6) * np.cos(np.pi * np.arange(8) / 4 + rng.uniform(0, 6))
        self.friction, self.rain = rng.uniform(0.8, 1.5), np.array([0, 1, 2, 4]) * rng.choice([0.75, 1])

    def flow(self, x: Any, a: Any, rain: Any) -> tuple[Any, Any]:
        a, season = np.minimum(a, x[..., :2]), x[..., 2].astype(int)
        levels = x[..., 0] - a[..., 0] + rain, x[..., 1] + a[..., 0] - a[..., 1]
        y = np.stack(
            np.broadcast_arrays(np.minimum(levels[0], 8), np.minimum(levels[1], 6), (season + 1) % 8), -1
        )
        return y, self.price[season] * a.sum(axis=-1) - self.friction * (a**2).sum(axis=-1) - 20

    def step(self, x: Any, a: Any, uniform: Any) -> tuple[Any, Any, Any]:
        return (*self.flow(x, a, self.rain[(4 * uniform[:, 0]).astype(int)]), np.ones(len(x)))

    @cached_property
    def table(self) -> Any:
        x = np.array(list(product(np.arange(33) / 4, np.arange(25) / 4, range(8))))[:, None]
        actions, values = np.array(list(product(np.arange(17) / 4, repeat=2))), np.zeros(33 * 25 * 8)
        rewards, arrivals = (
            self.flow(x, actions, 0)[1],
            [self.place(self.flow(x, actions, rain)[0]) for rain in self.rain],
        )
        for _ in range(150):
            worths = rewards + sum(values[each] for each in arrivals) / 4
            values = (values + worths.max(axis=1) - worths[0].max()) / 2
        return actions[worths.argmax(axis=1)]

    @staticmethod
    def place(x: Any) -> Any:
        return np.rint(x @ [4 * 25 * 8, 4 * 8, 1]).astype(int)

    def optimal(self, x: Any, mask: Any) -> Any:
        return self.table[self.place(x)]


class Kiln(Simulated):
    """Real orders of fuel take five periods, and a shortfall is dear. Ordering up to a quantile is best."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.observation_space, self.action_space = (
            Box(-np.inf, np.inf, (10,), float),
            Box(0, 200, (2,), float),
        )
        self.shape, self.size, self.backlog = (
            rng.uniform(5, 9, 2),
            rng.uniform(3, 7, 2),
            rng.uniform(5, 30, 2),
        )
        self.levels = stats.gamma.ppf(self.backlog / (1 + self.backlog), 6 * self.shape, scale=self.size)
        self.demands = stats.gamma.ppf((np.arange(4096)[:, None] + 0.5) / 4096, self.shape, scale=self.size)

    def step(self, x: Any, a: Any, uniform: Any) -> tuple[Any, Any, Any]:
        left = x[:, :2] - self.demands[(4096 * uniform[:, :2]).astype(int), [0, 1]]
        y = np.hstack([x[:, 2:4] + left, x[:, 4:], a])
        return y, -np.maximum(left, -self.backlog * left).sum(axis=1), np.ones(len(x))

    def optimal(self, x: Any, mask: Any) -> Any:
        return (self.levels - x.reshape(-1, 5, 2).sum(axis=1)).clip(0, 200)


DRAWS = 8
"""The most random numbers that a step uses."""
FAMILIES = {
    family.__name__: family
    for family in (
        JointOrders,
        Yield,
        Ripening,
        Tandem,
        Impatience,
        Rounds,
        Polling,
        Risk,
        Offcuts,
        Regulator,
        Dams,
        Kiln,
    )
}


def make(family: str, seed: int) -> Task:
    return FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))


class Copies(gym.vector.VectorEnv):
    """A task as a black box."""

    def __init__(self, task: Task, copies: int) -> None:
        self.num_envs, self._task, self.metadata = (
            copies,
            task,
            {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP},
        )
        self.single_observation_space, self.single_action_space = task.observation_space, task.action_space
        self.observation_space = gym.vector.utils.batch_space(task.observation_space, copies)
        self.action_space = gym.vector.utils.batch_space(task.action_space, copies)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        which, start = (options or {}).get("reset_mask"), self._task.start(self.num_envs)
        self._x = start if which is None else np.where(which[:, None], start, self._x)
        return self._x.copy(), self._info()

    def step(self, actions: Any) -> Any:
        uniform, no = self.np_random.random((self.num_envs, DRAWS)), np.zeros(self.num_envs, bool)
        self._x, reward, cost = self._task.step(self._x, np.reshape(actions, (self.num_envs, -1)), uniform)
        return self._x.copy(), reward, no, no, {"cost": cost, **self._info()}

    def _info(self) -> dict[str, Any]:
        mask = self._task.mask(self._x)
        return {} if mask is None else {"action_mask": mask}
