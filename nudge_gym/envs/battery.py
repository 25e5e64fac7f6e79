"""A battery that buys and sells at a price which follows the hour."""

import math

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from nudge_gym.envs.standard import Levels, Rule, StandardEnv, named, outlined
from nudge_gym.models import Process

CAPACITY = 4.0
HOURS = 24
FACTORS = (0.7, 1.0, 1.3)
PRICES = tuple(30 + 15 * math.sin(2 * math.pi * hour / HOURS) for hour in range(HOURS))
EFFICIENCY, WEAR_PRICE = 0.9, 3.0


class Battery:
    def process(self) -> Process:
        power = spaces.Box(-1, 1, (1,), np.float32)
        process = Process.from_step(named(charge=0.0, hour=0, factor=1.0), power, _hour)
        return outlined(process, [(0, CAPACITY), (0, HOURS - 1), (min(FACTORS), max(FACTORS))])

    def rules(self) -> dict[str, Rule]:
        prices = min(PRICES) * min(FACTORS), max(PRICES) * max(FACTORS)
        ranges = {"buy_below": prices, "sell_above": prices, "width": (1.0, prices[1] - prices[0])}
        return {"price-thresholds": Rule(price_thresholds, ranges)}


def _hour(state: tuple[float, int, float], action: tuple[float], rng: Generator) -> tuple[Levels, float]:
    before, hour, factor = state
    charge = min(max(before + action[0], 0.0), CAPACITY)
    power = charge - before
    price = PRICES[hour] * factor
    profit = -price * max(power, EFFICIENCY * power) - WEAR_PRICE * power * power
    return (charge, (hour + 1) % HOURS, rng.choice(FACTORS)), profit


def price_thresholds(
    state: tuple[float, int, float], buy_below: float, sell_above: float, width: float
) -> tuple[float]:
    """Charge below one price and discharge above another, at full power once the price is ``width`` beyond it."""
    _, hour, factor = state
    price = PRICES[hour] * factor
    beyond = max(buy_below - price, 0.0) - max(price - sell_above, 0.0)
    return (min(max(beyond / width, -1.0), 1.0),)


class BatteryEnv(StandardEnv):
    """Charge and discharge a battery at a real power, for the most profit.

    The state is the charge, from 0 to 4, the hour h, and a factor drawn from 0.7, 1 and 1.3. The price is that
    factor times 30 + 15 sin(2πh / 24). The action is a power a from −1 to 1, cut to what fits. Charging pays the
    price, discharging earns 90% of it, and wear costs 3a².

    Its heuristic, ``price-thresholds``, has ``buy_below``, ``sell_above`` and the ``width`` over which the power
    rises.
    """

    task = Battery
