"""Every form of policy carries its memory, normaliser, labels and sign wherever it goes."""

import runpy
from collections import deque
from functools import cache, partial
from itertools import count
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from caveats import SLOW, expects

from nudge_gym import (
    OptimalNudgingAgent,
    Process,
    TransitionLog,
    compare_policies,
    evaluate,
    evaluate_gain,
    simple_rule,
    solve,
    tune,
)
from nudge_gym.core.replicas import Replicas


class Machine(NamedTuple):
    wear: int


def shift(state, action, rng):
    if action == "service":
        return Machine(0), -2.0
    return Machine(min(state.wear + 1, 5)), 8.0 - 3 * state.wear


def machine(actions=("run", "service")):
    return Process.from_step(Machine(0), list(actions), shift)


BEST = (8 + 5 - 2) / 3
"""Run twice, then service. Running once earns 3, and three times 3.25."""
TASKS = {
    "process": machine,
    "environment": lambda: gym.make("Process-v0", process=machine()),
    "vector": lambda: gym.make_vec("Process-v0", 3, "sync", process=machine()),
    "reordered": lambda: machine(["service", "run"]),
}


def function(on_states):
    labels = ("run", "service") if on_states else (0, 1)
    return lambda seen: labels[int(seen[0] >= 2)]


class Counter:
    """Services every third shift, by its own count alone. Copies that shared it would fall out of step."""

    def __init__(self, on_states):
        self.labels = ("run", "service") if on_states else (0, 1)
        self.shifts = 0

    def __call__(self, seen):
        self.shifts = self.shifts + 1 if seen[0] else 0
        return self.labels[self.shifts >= 2]


@cache
def agent():
    return OptimalNudgingAgent(machine(), seed=0).learn(5000)


@cache
def advice():
    rng, state, rows = np.random.default_rng(0), Machine(0), []
    for action in rng.choice(["run", "service"], 1500, p=[0.7, 0.3]):
        after, reward = shift(state, action, rng)
        rows.append((state.wear, action, reward, after.wear))
        state = after
    frame = pd.DataFrame(rows, columns=["wear", "action", "reward", "next_wear"])
    return TransitionLog.read(frame, columns={"state": "wear", "next_state": "next_wear"}).recommend()


@cache
def sb3_model(is_normalised):
    """A linear network that services from a wear of 2. With a normaliser it sees the wear less 10."""
    torch = pytest.importorskip("torch")
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    env = vec_env.DummyVecEnv([lambda: gym.make("Process-v0", process=machine(), observation=tuple)])
    if is_normalised:
        env = vec_env.VecNormalize(env, training=False)
        env.obs_rms.mean[:] = 10
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", env, policy_kwargs={"net_arch": []})
    bias = torch.tensor([0.0, 10 * is_normalised - 1.5])
    model.policy.action_net.load_state_dict({"weight": torch.tensor([[0.0], [1.0]]), "bias": bias})
    return model


def exported(policy, folder):
    policy.export(folder / "policy.py")
    return folder / "policy.py"


FORMS = {
    "function": lambda on_states, folder: function(on_states),
    "object with memory": lambda on_states, folder: Counter(on_states),
    "agent": lambda *_: agent(),
    "exact rule": lambda *_: simple_rule(machine(), agent()),
    "fitted rule": cache(lambda: simple_rule(machine(), agent(), steps=10_000)),
    "solution": lambda *_: solve(machine()),
    "advice": lambda *_: advice(),
    "model": lambda *_: sb3_model(False),
    "normalised model": lambda *_: sb3_model(True),
    "exported file": lambda on_states, folder: exported(agent(), folder),
    "exported act": lambda on_states, folder: runpy.run_path(exported(agent(), folder))["act"],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_earns_the_known_gain_through_every_call(form, task, tmp_path):
    on_states = isinstance(TASKS[task](), Process)
    policy = FORMS[form]() if form == "fitted rule" else FORMS[form](on_states, tmp_path)
    assert evaluate_gain(policy, TASKS[task](), 360, seed=0).gain == pytest.approx(BEST)
    steps = 8640 if on_states else 324  # A process has several copies only in a longer run.
    table = compare_policies(TASKS[task](), [function(on_states), policy], steps, seed=0)
    assert table.gain[1] == pytest.approx(BEST, rel=0.02) and table.difference[1] == 0
    kept = OptimalNudgingAgent(TASKS[task](), current=policy, seed=0).learn(320)
    assert evaluate_gain(kept, TASKS[task](), 360, seed=0).gain == pytest.approx(BEST)


def closure():
    calls = 0

    def rule(seen):
        nonlocal calls
        calls += 1
        return calls

    return rule


def in_default():
    def rule(seen, calls=[]):  # noqa: B006
        calls.append(seen)
        return len(calls)

    return rule


def in_global():
    names = {"calls": 0}
    exec("def step():\n global calls\n calls += 1\ndef rule(seen):\n step()\n return calls", names)
    return names["rule"]


class Slotted:
    __slots__ = ("recent",)

    def __init__(self):
        self.recent = deque()

    def act(self, seen):
        self.recent.append(seen)
        return len(self.recent)


def in_place(totals, seen):
    totals += 1
    return totals[0]


@pytest.mark.parametrize(
    "make",
    [
        closure,
        in_default,
        in_global,
        lambda: Slotted().act,
        lambda: partial(in_place, np.zeros(1)),
        lambda: (lambda calls: lambda seen: next(calls))(iter([1, 2, 3])),
        lambda: (lambda inner: lambda seen: inner(seen))(closure()),
    ],
)
def test_replicas_share_no_memory_with_each_other_or_the_original(make):
    original = make()
    replicas = Replicas(original)
    first, second = replicas.make(), replicas.make()
    assert [first(0), first(0), second(0), original(0), replicas.make()(0)] == [1, 2, 1, 1, 1]


def test_a_tensor_that_is_changed_in_place_is_memory():
    total = pytest.importorskip("torch").zeros(1)
    first, second = Replicas(lambda seen: int(total.add_(1))).several(2)
    assert [first(0), first(0), second(0), int(total)] == [1, 2, 1, 0]


def test_local_changes_are_no_memory_and_a_large_table_is_not_copied():
    def local(seen):
        orders = [0, 0]
        orders[0] += seen
        return orders

    table = np.zeros(10**6)
    assert Replicas(local).make() is local
    assert np.shares_memory(Replicas(lambda seen: (local(seen), table)).make()(1)[1], table)


def test_a_policy_still_peeks_at_its_task_and_keeps_its_record():
    env, record = gym.make("Process-v0", process=machine()), []

    def peeking(seen):
        choices = np.zeros(1, int)
        choices[0] = env.unwrapped.state.wear >= 2
        record.append(seen)
        return choices[0]

    assert evaluate_gain(peeking, env, 30, warm_up=0).gain == pytest.approx(BEST) and len(record) == 30


def test_memory_that_cannot_be_copied_or_tabled_is_refused():
    turns = (number % 2 for number in count())
    with pytest.raises(ValueError, match="in a generator"):
        evaluate_gain(lambda seen: next(turns), TASKS["vector"](), 30)
    with pytest.raises(ValueError, match="has a memory"):
        evaluate(machine(), Counter(True))


@expects("The policy's trial", "The samples so far", "The policy has had no", "Line")
def test_an_agent_passes_memory_through_predict_and_keeps_it_between_calls():
    kept = OptimalNudgingAgent(machine(), current=Counter(True), seed=0)
    memory, actions = None, []
    for seen in ([[0], [1]], [[1], [1]], [[1], [0]]):
        action, memory = kept.predict(np.array(seen), memory)
        actions.append(action.tolist())
    assert actions == [[0, 0], [0, 1], [1, 0]]
    assert [kept(Machine(1)), kept((1,)), kept.without_memory()(Machine(1))] == ["run", "service", "run"]


def test_exact_figures_match_states_and_actions_by_label(tmp_path):
    reordered = machine(["service", "run"])
    for policy in agent(), solve(machine()), simple_rule(machine(), agent()), exported(agent(), tmp_path):
        assert simple_rule(reordered, policy).gain == pytest.approx(BEST)
        assert evaluate(reordered, policy) == pytest.approx(BEST)
    agent().save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match=r"saved for a task with the actions \['run', 'service'\]"):
        OptimalNudgingAgent.load(tmp_path / "agent.zip", reordered)


class Tank(NamedTuple):
    season: str
    level: float


def pump(tank, amount, rng):
    level = min(max(tank.level + amount - 0.5 * rng.integers(3), 0.0), 3.0)
    return Tank("wet" if rng.random() < 0.5 else "dry", level), -abs(level - 2) - amount * (
        tank.season == "dry"
    )


def amounts(tank):
    return [amount for amount in (1.0, 0.5, 0.0) if tank.level + amount <= 3]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("inner", ["planner", "fitted", "rule"])
def test_calls_and_exports_speak_the_process_and_take_only_available_actions(inner, tmp_path):
    tanks = Process.from_step(Tank("wet", 0.0), amounts, pump)
    if inner == "rule":
        policy = simple_rule(tanks, lambda tank: amounts(tank)[0], steps=10_000)
    else:
        policy = OptimalNudgingAgent(tanks, inner, seed=0).learn(4000)
    act = runpy.run_path(exported(policy, tmp_path))["act"]
    for tank in solve(tanks).model.states:
        assert policy(tank) in amounts(tank)
        assert act(tank, set(amounts(tank))) == act(tank._asdict(), set(amounts(tank))) == policy(tank)
    if inner != "planner":
        with pytest.raises(ValueError, match=r"act\(observation, mask\)"):
            act(Tank("dry", 3.0))


def expense(state, action, rng):
    after, reward = shift(state, action, rng)
    return after, 10 - reward


@expects(SLOW, "The best", "The policy")
def test_the_sign_travels_with_a_policy(tmp_path):
    costly = Process.from_step(Machine(0), ["run", "service"], expense)

    def rule(state, at):
        return "service" if state.wear >= at else "run"

    tuned = tune(costly, rule, {"at": range(5)}, 20_000, minimize=True, seed=0).policy
    best = solve(costly, minimize=True)
    for policy in tuned, best, simple_rule(costly, tuned), exported(simple_rule(costly, best), tmp_path):
        table = compare_policies(costly, [lambda state: rule(state, 1), policy], 3240, seed=0)
        assert table.verdict[1] == "better" and OptimalNudgingAgent(costly, current=policy).minimize
    with pytest.raises(ValueError, match="minimize="):
        compare_policies(costly, [best, solve(costly)])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_normaliser_is_left_alone_and_goes_with_the_agent_that_learnt_through_it(tmp_path):
    def raw():
        return gym.make("Process-v0", process=machine(), observation=tuple)

    env = gym.wrappers.NormalizeObservation(raw())
    env.obs_rms.mean[:] = 10
    env.update_running_mean = False
    kept = OptimalNudgingAgent(env, current=lambda seen: int(seen[0] > -8.5), seed=0)
    other = gym.wrappers.NormalizeObservation(raw())
    for task in raw(), other:
        assert evaluate_gain(kept, task, 30).gain == pytest.approx(BEST)
    assert evaluate_gain(solve(machine()), env, 30).gain == pytest.approx(BEST)
    assert other.obs_rms.count < 1 and other.update_running_mean
    OptimalNudgingAgent(env).save(tmp_path / "agent.zip")
    assert OptimalNudgingAgent.load(tmp_path / "agent.zip", other).env.obs_rms.mean[0] == 10
    with pytest.raises(ValueError, match="trained on normalised"):
        OptimalNudgingAgent.load(tmp_path / "agent.zip", raw())


def test_a_seed_repeats_the_draws_of_a_model():
    torch, model = pytest.importorskip("torch"), sb3_model(False)
    gains = set()
    for _ in range(2):
        torch.rand(1)
        gains.add(evaluate_gain(model, TASKS["environment"](), 30, seed=0, deterministic=False).gain)
    assert len(gains) == 1
