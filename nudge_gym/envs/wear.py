"""A machine that wears continuously: how hard to run it, and when to replace it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from nudge_gym.core.arrays import Flags, Floats
from nudge_gym.core.costs import Info
from nudge_gym.core.policy import can_predict
from nudge_gym.envs.task import split_keywords

GRID = 1000
"""Intervals of wear in the discretisation behind the exact gains."""
SPEED_GRID = 61
"""Speeds among which the optimum chooses when actions are continuous."""
Speed = TypeVar("Speed", float, Floats)


@dataclass(frozen=True)
class WearParameters:
    """The task's numbers. A batch at speed v and wear x pays price·(1 − quality_loss·x) − energy_cost·v²."""

    speeds: tuple[float, ...] = (0.5, 1.0, 1.5, 2.0)
    wear_rate: float = 0.05
    price: float = 10.0
    quality_loss: float = 0.5
    energy_cost: float = 1.0
    replacement_cost: float = 8.0
    replacement_time: float = 1.0
    breakdown_cost: float = 20.0
    breakdown_time: float = 3.0

    def __post_init__(self) -> None:
        if np.ndim(self.speeds) != 1 or len(self.speeds) == 0:
            raise ValueError(f"speeds must be a list of positive numbers, not {self.speeds!r}.")
        object.__setattr__(self, "speeds", tuple(self.speeds))
        for name, given in vars(self).items():
            positive = name in ("speeds", "wear_rate", "replacement_time", "breakdown_time")
            for value in given if name == "speeds" else [given]:
                if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
                    kind = "positive and finite" if positive else "a finite number"
                    raise ValueError(f"{name} must be {kind}, not {value!r}.")

    def profit(self, wear: float, speed: Speed) -> Speed:
        return self.price * (1 - self.quality_loss * wear) - self.energy_cost * speed**2


class MachineWearEnv(gym.Env[NDArray[np.float32], ArrayLike]):
    """Earn the most per hour from a machine whose wear is a real number between 0 and 1.

    This is control-limit replacement under cumulative damage, with a choice of speed; the numbers are ours.
    A step either replaces the machine or makes one batch, in this order:

    1. The batch pays its profit, which falls with wear and with speed.
    2. It takes 1 / speed hours, times a uniform factor between 0.5 and 1.5.
    3. Wear grows by an exponential amount with mean ``wear_rate`` × speed.
    4. If wear reaches 1 the machine breaks down, which adds its cost and time, and a new one takes over.

    ``info["cost"]`` is the step's duration. The observation is the wear, and a new machine is the recurrent
    state. Action 0 replaces, and action i runs at ``speeds[i - 1]``. With ``continuous=True`` an action is
    two numbers in [−1, 1]: the first spans the speeds from least to greatest, and the second plus 0.5 is the
    probability of replacing. Other keywords are the fields of ``WearParameters``.

    >>> env = MachineWearEnv()
    >>> env.policy_gain(lambda wear: 0 if wear[0] > 0.6 else 2) < env.optimal_gain()
    True
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    variable_names = ("wear",)
    task = WearParameters

    def __init__(
        self, *, continuous: bool = False, render_mode: str | None = None, **parameters: object
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f'render_mode must be "ansi", "rgb_array" or None, not {render_mode!r}.')
        self.parameters, _ = split_keywords(self.task, ("continuous", "render_mode"), parameters)
        self.continuous = continuous
        self.render_mode = render_mode
        self.observation_space = spaces.Box(0.0, 1.0, (1,), np.float32)
        self._actions = len(self.parameters.speeds) + 1
        self.action_space = (
            spaces.Box(-1.0, 1.0, (2,), np.float32) if continuous else spaces.Discrete(self._actions)
        )
        self.recurrent_state = np.zeros(1, np.float32)
        self._wear = 0.0

    def at_recurrent_state(self) -> bool:
        return self._wear == 0.0

    def action_masks(self) -> Flags:
        """Every discrete action is always available."""
        return np.ones(self._actions, dtype=bool)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[NDArray[np.float32], Info]:
        """Start with a new machine, or with ``options={"state": wear}``, which may be ``"random"``."""
        super().reset(seed=seed)
        start = (options or {}).get("state", 0.0)
        if isinstance(start, str) and start == "random":
            start = self.np_random.random()
        if not isinstance(start, Real) or not 0 <= float(start) < 1:
            raise ValueError(f'The start state must be a wear from 0 to below 1, or "random", not {start!r}.')
        self._wear = float(start)
        return np.array([self._wear], np.float32), self._info(cost=0.0)

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, Info]:
        task, random = self.parameters, self.np_random
        speed, replacing = self._decode(action)
        if replacing > 0 and random.random() < replacing:
            reward = -task.replacement_cost
            duration = task.replacement_time
            self._wear = 0.0
        else:
            reward = task.profit(self._wear, speed)
            duration = (0.5 + random.random()) / speed
            self._wear += task.wear_rate * speed * random.standard_exponential()
            if self._wear >= 1:
                reward -= task.breakdown_cost
                duration += task.breakdown_time
                self._wear = 0.0
        observation = np.array([self._wear], np.float32)
        return observation, float(reward), False, False, self._info(cost=float(duration))

    def render(self) -> str | NDArray[np.uint8] | None:
        if self.render_mode == "ansi":
            return f"wear [{'#' * round(20 * self._wear):<20}] {self._wear:.3f}\n"
        if self.render_mode == "rgb_array":
            image = np.full((64, 320, 3), 255, np.uint8)
            image[16:48, 10:310] = 225
            colour = (round(220 * self._wear), round(170 * (1 - self._wear)), 60)
            image[16:48, 10 : 10 + round(300 * self._wear)] = colour
            return image
        return None

    def optimal_gain(self) -> float:
        """The best profit per hour, by Dinkelbach's rule on a fine grid of wear."""
        speeds = np.array(self.parameters.speeds, dtype=float)
        if self.continuous:
            speeds = np.linspace(speeds.min(), speeds.max(), SPEED_GRID)
        choices = np.append(speeds, speeds[0]), np.append(np.zeros(len(speeds)), 1.0)
        gain = self._best_cycle_gain(0.0, lambda wear: choices)
        while (better := self._best_cycle_gain(gain, lambda wear: choices)) > gain:
            gain = better
        return gain

    def policy_gain(self, policy: Any) -> float:
        """The gain, on the same grid, of a function of the observation or of anything with ``predict``."""

        def choice(wear: float) -> tuple[Floats, Floats]:
            observation = np.array([wear], np.float32)
            action = (
                policy.predict(observation, deterministic=True)[0]
                if can_predict(policy)
                else policy(observation)
            )
            speed, replacing = self._decode(action)
            return np.array([speed]), np.array([replacing])

        return self._best_cycle_gain(0.0, choice)

    def _info(self, cost: float) -> Info:
        return (
            {"cost": cost}
            if self.continuous
            else {"cost": cost, "action_mask": np.ones(self._actions, np.int8)}
        )

    def _decode(self, action: ArrayLike) -> tuple[float, float]:
        """An action's speed and its probability of replacing."""
        speeds = self.parameters.speeds
        array = np.asarray(action)
        if self.continuous:
            if array.shape == (2,) and array.dtype.kind in "fiu":
                throttle, replace = array.tolist()
                if abs(throttle) <= 1 + 1e-6 and abs(replace) <= 1 + 1e-6:
                    speed = min(speeds) + (max(speeds) - min(speeds)) * (throttle + 1) / 2
                    return speed, min(max(replace + 0.5, 0.0), 1.0)
        elif array.shape == () and array.dtype.kind in "iu" and 0 <= (index := int(array)) < self._actions:
            return speeds[index - 1], float(index == 0)
        raise ValueError(f"The action {action!r} is outside {self.action_space}.")

    def _best_cycle_gain(self, rho: float, choices: Callable[[float], tuple[Floats, Floats]]) -> float:
        """The gain of the choices that are best at ρ. Wear only grows, so one backward pass finds them."""
        task = self.parameters
        upper_edges = np.minimum((np.arange(GRID + 1) + 0.5) / GRID, 1.0)
        replacement = np.array([-task.replacement_cost, task.replacement_time])
        breakdown = np.array([-task.breakdown_cost, task.breakdown_time])
        to_come = np.zeros((GRID + 1, 2))  # The reward and the time until the next new machine.
        for cell in range(GRID, -1, -1):
            wear = cell / GRID
            speed, replacing = choices(wear)
            beyond = np.exp((wear - upper_edges[cell:]) / (task.wear_rate * speed[:, None]))
            batch = np.column_stack([task.profit(wear, speed), 1 / speed])
            batch += beyond[:, -1:] * breakdown - np.diff(beyond) @ to_come[cell + 1 :]
            running = 1 - replacing[:, None]
            totals = replacing[:, None] * replacement + running * batch
            totals /= replacing[:, None] + running * beyond[:, :1]  # A batch may end in the cell it began in.
            to_come[cell] = totals[np.argmax(totals[:, 0] - rho * totals[:, 1])]
        return float(to_come[0, 0] / to_come[0, 1])
