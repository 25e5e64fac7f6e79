"""What a second thread gains on ``Depot-v0`` under its rule. It needs two idle cores, and about half a minute."""

import time

import gymnasium as gym
from natural_speed import SAFETY, running
from record import record, table
from step_speed import by_turns, spare_core


def gain(stores):
    env = gym.make("Depot-v0", stores=stores).unwrapped
    rule = env.parameters.echelon_base_stock
    runs = (running(env.simulator, rule, SAFETY, 4 * 10**7 // stores, threads=threads) for threads in (1, 2))
    (_, one, result), (_, two, same) = by_turns(*runs, clock=time.perf_counter)
    assert result == same
    return [stores, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"]


if __name__ == "__main__":
    body = f"""
Elapsed seconds, the least of 5 taken by turns. The results are the same to the last bit.

{table(["Stores", "One thread", "Two threads", "Ratio"], map(gain, (10, 50, 500)))}

A second thread made plain hashing {spare_core.func():.2f} times as fast in this run.
If that and the ratios are both well under 2, the machine had no second core to spare.
"""
    record("threads", "A second thread on `Depot-v0`", body, ("numpy", "llvmlite"))
