"""Compiled processes on which the constants of the policy search and of the race are chosen.

None is a standard task. Each stands for a kind of difficulty: long memory, masks, set-up costs and times, slow mixing,
rare losses, a cycle, many items, hidden state, or real actions.
"""

import math

import numpy as np
from gymnasium.spaces import Box, Dict, MultiBinary, MultiDiscrete

from nudge_gym import Process


def scrap():
    """A batch takes seven periods, and each unit may be scrap. A third of what is short is lost, and the rest waits."""

    def period(state, batch, rng):
        left = state[0] - rng.poisson(6.0)
        lost = max(-left, 0) // 3
        arriving = state[1] - min(state[1], rng.integers(3))
        return (left + lost + arriving, *state[2:], batch), -max(left, -12 * left) - 10 * lost

    return Process.from_step((0,) * 7, range(18), period)


def ripening():
    """Goods ripen through five rooms of limited space, and half of what is ripe and unsold spoils."""

    def day(rooms, order, rng):
        sold = min(rooms[0], rng.poisson(3.0) + 4 * (rng.random() < 0.3))
        return ((rooms[0] - sold + 1) // 2 + rooms[1], *rooms[2:], order), 3.5 * sold - order - 16

    return Process.from_step((0,) * 5, lambda rooms: range(max(min(32 - sum(rooms), 11), 0) + 1), day)


def lorry():
    """Two goods share a lorry, and ordering nothing saves its set-up."""

    def day(stocks, orders, rng):
        first, second = stocks[0] + orders[0] - rng.poisson(2.0), stocks[1] + orders[1] - rng.poisson(3.0)
        return (first, second), -25 * any(orders) - max(first, -9 * first) - max(second, -19 * second)

    return Process.from_step((0, 0), MultiDiscrete([16, 20]), day)


def helper():
    """Three busy stations in series share a helper. The queues mix slowly."""

    def event(queues, helped, rng):
        level, after = rng.random() * 5.2 - 1.2, list(queues)
        if level < 0:
            after[0] += 1
        for station in range(3):
            is_served = station <= level < station + 1 or (level >= 3 and helped == station)
            if is_served and queues[station] > 0:
                after[station] -= 1
                if station < 2:
                    after[station + 1] += 1
        return tuple(after), -(queues[0] + 1.5 * queues[1] + 2.5 * queues[2])

    return Process.from_step((0, 0, 0), range(3), event)


def polling():
    """One server moves among five queues, and a move takes three times as long as a job."""
    rates, prices = (0.06, 0.1, 0.12, 0.15, 0.2), (4.0, 1.0, 2.0, 1.0, 1.5)

    def turn(state, chosen, rng):
        after, time, expense = [], 1.0, 0.0
        for n in range(5):
            time += 2.0 * ((n == chosen) and not state[2 * n + 1])
        for n in range(5):
            served = (n == chosen) and state[2 * n + 1] and state[2 * n] > 0
            after += [state[2 * n] - served + rng.poisson(rates[n] * time), int(n == chosen)]
            expense += prices[n] * state[2 * n] * time
        return tuple(after), -expense, time

    return Process.from_step((0, 1) + (0, 0) * 4, range(5), turn)


def boilers():
    """Two boilers foul. Running one hard pays more, and once in a thousand steps ruins it."""

    def shift(fouling, loads, rng):
        reward, after = 6 * math.sqrt(sum(loads)), []
        for dirt, load in zip(fouling, loads, strict=True):
            ruined = rng.random() < 3e-5 * dirt * load**2
            reward -= 0.04 * dirt * load + 14 * (load == 0) + 600 * ruined
            after.append(0 if ruined or load == 0 else dirt + (rng.random() < 0.15 * load))
        return tuple(after), reward, 1.0 + (min(loads) == 0)

    return Process.from_step((0, 0), MultiDiscrete([4, 4]), shift)


def dams():
    """Water passes two dams over a year of 52 weeks. A release is real, and cut to what is there."""

    def week(state, releases, rng):
        upper, lower, time = state
        first, second = min(releases[0], upper), min(releases[1], lower)
        price = 10 + 5 * math.cos(math.tau * time / 52 + 1)
        after = (
            min(upper - first + rng.exponential(1.6), 30.0),
            min(lower + first - second, 15.0),
            (time + 1) % 52,
        )
        return after, price * (first + second) - first**2 - second**2 - 40

    return Process.from_step((0.0, 0.0, 0), Box(0, 8, (2,)), week)


def kilns(count=12):
    """Unlike kilns order fuel, which takes three periods. Beyond one lorry's load, haulage costs more."""
    means = tuple(np.random.default_rng(0).uniform(2, 9, count).tolist())
    load = 1.05 * sum(means)

    def period(state, orders, rng):
        after, expense = [], 2 * max(sum(orders) - load, 0.0)
        for n in range(count):
            left = state[3 * n] - means[n] * rng.uniform(0.2, 1.8)
            expense += max(left, -7 * left)
            after += [left + state[3 * n + 1], state[3 * n + 2], orders[n]]
        return tuple(after), -expense

    return Process.from_step((5.0,) * (3 * count), Box(0, 40, (count,)), period)


def rounds(count=10):
    """Machines run empty. A round refills any of them, and takes longer the more it visits."""
    uses = tuple(np.random.default_rng(1).uniform(0.08, 0.3, count).tolist())

    def day(levels, visited, rng):
        after, expense = [], 14.0 * any(visited) + 1.5 * sum(visited)
        for level, visit, use in zip(levels, visited, uses, strict=True):
            expense += 6 * (level == 3 and not visit)
            after.append(min(level * (1 - visit) + (rng.random() < use), 3))
        return tuple(after), -expense, 1 + 0.1 * sum(visited)

    return Process.from_step((0,) * count, MultiBinary(count), day)


def workshop():
    """Nine kinds of job pass three busy machines, each of which works on its kind of highest priority."""
    rates, machine = (0.5, 0.9, 0.4, 0.3, 0.6, 1.0, 1.0, 0.45, 0.35), (0, 1, 2, 1, 2, 0, 2, 0, 1)

    def event(jobs, priorities, rng):
        level, after, best, top = rng.random() * 3.36, list(jobs), -1, -math.inf
        for kind in range(9):
            if machine[kind] == int(level) and jobs[kind] > 0 and priorities[kind] > top:
                best, top = kind, priorities[kind]
        for kind in range(9):
            after[kind] += kind % 3 == 0 and 3 + 0.04 * kind <= level < 3.12 + 0.04 * kind
            is_done = kind == best and level % 1 < rates[kind]
            after[kind] -= is_done
            if kind % 3 < 2:
                after[kind + 1] += is_done
        return tuple(after), -sum(jobs)

    return Process.from_step((0,) * 9, Box(-1, 1, (9,)), event)


def regulator():
    """Six linear states drift apart if left alone, and three real controls hold them."""
    rng = np.random.default_rng(2)
    drift = tuple(map(tuple, (1.02 * np.linalg.qr(rng.normal(size=(6, 6)))[0]).tolist()))
    control = tuple(map(tuple, (rng.normal(size=(6, 3)) / 2).tolist()))

    def tick(errors, forces, rng):
        after = []
        for row, gains in zip(drift, control, strict=True):
            moved = sum([a * b for a, b in zip(row + gains, errors + forces, strict=True)])
            after.append(min(max(moved + rng.uniform(-1.7, 1.7), -1e3), 1e3))
        return tuple(after), -sum([x * x for x in errors + forces])

    return Process.from_step((0.0,) * 6, Box(-20, 20, (3,)), tick)


def sources():
    """A slow cheap supplier and a quick dear one, for demand that comes in bursts."""

    def day(state, orders, rng):
        left = state[0] + orders[1] - rng.integers(1, 4) - 4 * (rng.random() < 0.2)
        return (left + state[1], state[2], state[3], state[4], orders[0]), -8 * orders[1] - max(
            2 * left, -60 * left
        )

    return Process.from_step((0,) * 5, MultiDiscrete([7, 10]), day)


def counter():
    """Staff are called in a period ahead, for customers whose rate drifts unseen."""

    def hour(state, staff, rng):
        waiting, on_duty, _, level = state
        arrivals = rng.poisson(6 * math.exp(level))
        waiting = min(max(waiting + arrivals - 2 * on_duty, 0), 30)
        return (waiting, staff, arrivals, 0.97 * level + rng.normal(0, 0.1)), -(2 * on_duty + waiting)

    return Process.from_step((0, 3, 6, 0.0), range(13), hour, observe=lambda state: state[:3])


def bakery(count=20):
    """An oven bakes a batch two days ahead, which is then shared among unlike shops. A fifth of what is left spoils."""
    means = np.random.default_rng(3).uniform(3, 12, count)

    def day(state, action, rng):
        wanted = action["send"] + 1e-6
        shelves = state["shelves"]
        sent = wanted * min(state["baked"][0] / wanted.sum(), 1.0)
        demand = means * rng.uniform(0.6, 1.4) * rng.uniform(0.5, 1.5, count)
        sold = np.minimum(shelves[:, 0], demand)
        after = np.column_stack([0.8 * (shelves[:, 0] - sold) + shelves[:, 1], sent])
        baked = np.array([state["baked"][1] + 0.8 * (state["baked"][0] - sent.sum()), action["bake"]])
        return {"baked": baked, "shelves": after}, (
            3 * (sold - demand).sum() + sold.sum() - action["bake"]
        ) / count

    start = {"baked": np.zeros(2), "shelves": np.zeros((count, 2))}
    return Process.from_step(start, Dict(bake=Box(0, 20 * count, ()), send=Box(0, 30, (count,))), day)


FAMILIES = {
    family.__name__: family
    for family in (
        scrap,
        ripening,
        lorry,
        helper,
        polling,
        boilers,
        dams,
        kilns,
        rounds,
        workshop,
        regulator,
        sources,
        counter,
        bakery,
    )
}
