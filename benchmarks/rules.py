"""What a short rule loses against its agent, and whether an exported policy acts as its agent does."""

import argparse
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from record import kept, record, table

from nudge_gym import OptimalNudgingAgent, simple_rule
from nudge_gym.core.estimate import with_interval

RULED = "LostSales", "DualSourcing", "NModel", "MachineWear"
OTHERS = (
    "AccessControl",
    "CrissCross",
    "Perishable",
    "RandomLeadTimes",
    "Fleet",
    "SerialSupply",
    "BinPacking",
    "Battery",
)
VISITS, SHORT_RUN, COPIES = 10_000, 8_000, 16
ALONE = """
import pickle, sys
sys.modules.update(dict.fromkeys(["nudge_gym", "gymnasium", "scipy", "numba", "pandas", "torch"]))
from policy import act
pickle.dump([act(*each) for each in pickle.load(open("seen", "rb"))], open("done", "wb"))
"""


def learnt(name, steps):
    return OptimalNudgingAgent(gym.make_vec(f"{name}-v0", COPIES), seed=0).learn(steps)


def differences(name, agent):
    """How many of the exported policy's actions differ, in a process that can import NumPy and none of the rest."""
    env, visits, wanted = gym.make(f"{name}-v0"), [], []
    seen, info = env.reset(seed=1)
    for _ in range(VISITS):
        visits.append((seen, info.get("action_mask")))
        wanted.append(agent.predict(seen, action_masks=visits[-1][1])[0])
        seen, *_, info = env.step(wanted[-1])
    with tempfile.TemporaryDirectory() as folder:
        agent.export(Path(folder) / "policy.py")
        (Path(folder) / "seen").write_bytes(pickle.dumps(visits))
        subprocess.run([sys.executable, "-c", ALONE], cwd=folder, check=True)
        taken = pickle.loads((Path(folder) / "done").read_bytes())
    return int((~np.isclose(taken, wanted, 0, 1e-3)).reshape(VISITS, -1).any(axis=1).sum())


@kept
def ruled(name, steps):
    agent = learnt(name, steps)
    rule = simple_rule(gym.make(f"{name}-v0"), agent, steps=150_000 if name == "MachineWear" else 6_000_000)
    size = abs(rule.gain + rule.shortfall) / 100
    loss = with_interval(rule.shortfall / size, tuple(end / size for end in rule.shortfall_interval))
    row = [name, len(rule.lines), with_interval(rule.gain, rule.estimate.interval), loss]
    return row, rule.lines, differences(name, agent)


@kept
def exported(name):
    return differences(name, learnt(name, SHORT_RUN))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10**6)
    steps = parser.parse_args().steps
    warnings.simplefilter("ignore", UserWarning)
    rules = {name: ruled(name, steps) for name in RULED}
    counts = {name: each[2] for name, each in rules.items()} | {name: exported(name) for name in OTHERS}
    texts = "\n\n".join(
        f"{name}:\n" + "\n".join(f"  {line}" for line in each[1]) for name, each in rules.items()
    )
    body = f"""
## Rules

Each agent learns from {steps:,} samples of a black box, with one seed. The loss is from the rule's own paired trial.
The N-model mixes too slowly for that trial, which starts empty and flatters both policies: none earns over −46.2.

{table(["task", "lines", "gain of the rule", "% lost against the agent"], [each[0] for each in rules.values()])}

```text
{texts}
```

## Exports

These are the actions that differ by over 0.001 among {VISITS:,} visited observations. The agents of the tasks that have
no rule above learn from only {SHORT_RUN:,} samples.

{table(["task", "differences"], list(map(list, counts.items())))}
"""
    record("rules", "Rules and exports", body)


if __name__ == "__main__":
    main()
