"""Processes with limits that bind. ``solve`` knows each one's answer, and a learner sees only its environment."""

from collections import namedtuple
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from nudge_gym import Process

Ward, Shelf, Jobs = (
    namedtuple("Ward", "waiting kind"),
    namedtuple("Shelf", "stock due"),
    namedtuple("Jobs", "a b c"),
)


class Limited(NamedTuple):
    process: Process
    limits: dict


def ward(load=0.9, room=20):
    """An arrival is routine (1) or urgent (2), and may be sent away. Waiting is the expense."""

    def events(ward, admits):
        present = ward.waiting + (admits and ward.kind > 0 and ward.waiting < room)
        yield 0.7 * load, Ward(present, 1)
        yield 0.3 * load, Ward(present, 2)
        yield 1.0 * (present > 0), Ward(present - 1, 0)

    def outcomes(ward, admits):
        found = [each for each in events(ward, admits) if each[0]]
        total, is_away = (
            sum(rate for rate, _ in found),
            ward.kind > 0 and not (admits and ward.waiting < room),
        )
        for rate, after in found:
            yield (
                rate / total,
                after,
                -found[0][1].waiting / total - 3 * (is_away and ward.kind == 2),
                1 / total,
            )

    def away(ward, admits):
        present = next(events(ward, admits))[1].waiting
        return (ward.kind > 0 and present == ward.waiting) * (load + (present > 0))

    return Process(Ward(0, 0), [0, 1], outcomes, measures={"away": away})


def server(load=0.6, room=30):
    """A faster speed costs its square. Jobs beyond the room are lost."""

    def events(jobs, speed):
        yield load, min(jobs + 1, room)
        yield speed * (jobs > 0), jobs - 1

    def energy(jobs, speed):
        return -(speed**2) * (jobs > 0)

    measures = {"queue": lambda jobs, speed: jobs, "long": lambda jobs, speed: jobs > 4}
    return Process.from_rates(0, [0.5, 0.8, 1.1, 1.5, 2.0], events, energy, measures=measures)


def shop(mean=5, most=8):
    """Stock is the expense, and a limit on lost sales takes the place of their price."""
    demands = np.arange(25)
    odds = poisson.pmf(demands, mean) / poisson.cdf(24, mean)

    def period(shelf, order):
        for demand, chance in enumerate(odds):
            left = max(shelf.stock - demand, 0)
            yield chance, Shelf(left + shelf.due, order), -left - max(demand - shelf.stock, 0), 1

    def lost(shelf, order):
        return odds @ np.maximum(demands - shelf.stock, 0)

    return Process(
        Shelf(0, 0), lambda shelf: range(min(most, 22 - sum(shelf)) + 1), period, measures={"lost": lost}
    )


def machine(levels=10, pace=0.3):
    """Running pays less as the machine wears. A service needs the crew, whose time is limited."""

    def outcomes(wear, action):
        if action == "service":
            return [(1, 0, -4, 2)]
        chance, pay = (pace, 10) if action == "run" else (2.2 * pace, 14)
        earned = pay * (1 - (wear / levels) ** 2)
        return [(chance, min(wear + 1, levels), earned, 1), (1 - chance, wear, earned, 1)]

    return Process(
        0, ["run", "push", "service"], outcomes, measures={"crew": lambda wear, action: action == "service"}
    )


def network(room, load=0.6):
    """The criss-cross network, in which class c would rather wait."""

    def events(jobs, serve):
        a, b, c = jobs
        yield load, Jobs(min(a + 1, room), b, c)
        yield load, Jobs(a, b, min(c + 1, room))
        yield 2.0 * (serve == "a") * (a > 0) * (b < room), Jobs(a - 1, b + 1, c)
        yield 2.0 * (serve == "c") * (c > 0), Jobs(a, b, c - 1)
        yield 1.0 * (b > 0), Jobs(a, b - 1, c)

    measures = {"a": lambda jobs, serve: jobs.a, "b": lambda jobs, serve: jobs.b}
    return Process.from_rates(Jobs(0, 0, 0), ["a", "c"], events, lambda jobs: -sum(jobs), measures=measures)


def tasks():
    return {
        "ward": Limited(ward(), {"at_most": {"away": 0.09}}),
        "server": Limited(server(), {"at_most": {"queue": 1.5}}),
        "shop": Limited(shop(), {"at_most": {"lost": 0.4}}),
        "machine": Limited(machine(), {"at_most": {"crew": 0.1}}),
        "two limits": Limited(server(0.7), {"at_most": {"queue": 1.8, "long": 0.06}}),
        "network": Limited(network(22), {"at_most": {"a": 0.55}}),
    }


def tuning_tasks():
    """The constants of learning under limits were chosen on these."""
    return {
        "small ward": Limited(ward(1.1, 10), {"at_most": {"away": 0.25}}),
        "light server": Limited(server(0.45), {"at_most": {"queue": 0.9, "long": 0.004}}),
        "quick machine": Limited(machine(6, 0.4), {"at_most": {"crew": 0.2}}),
        "small network": Limited(network(10, 0.5), {"at_most": {"a": 0.45}}),
    }
