"""The tasks of the saves in ``data/agents_v3``, which release 0.3.0 wrote. They must not change."""

import gymnasium as gym

from nudge_gym import Process


def shift(wear, action, rng):
    if action == "service":
        return 0, -60, 2
    return min(wear + rng.integers(3), 12), 100 - 9 * wear, 1


def day(stock, order, rng):
    left = stock + order - max(rng.normal(5, 2), 0)
    return max(left, 0.0), max(left, -4 * left)


def machine():
    return Process.from_step(0, ["run", "service"], shift, measures={"crew": on_service})


def on_service(wear, action):
    return float(action == "service")


def ordered(stock, order):
    return order


def shop():
    """Its reward is an expense, and its orders are real numbers."""
    return Process.from_step(0.0, gym.spaces.Box(0, 12, ()), day)


def stepped_shop():
    return Process.from_step(0.0, range(11), day, measures={"ordered": ordered})


def late_service(wear):
    return "service" if wear >= 11 else "run"


def early_service(wear):
    return "service" if wear >= 4 else "run"


TASKS = {
    "table": machine,
    "real-actions": shop,
    "line-of-queues": lambda: gym.make("ReentrantLine-v0"),
    "table-under-limits": machine,
    "network-under-limits": stepped_shop,
    "current-beaten": machine,
    "current-kept": machine,
    "differential-dqn": lambda: gym.make("MachineWear-v0"),
}
GIVEN = {"current-beaten": {"current": late_service}, "current-kept": {"current": early_service}}
