"""A learner, a rival and a rule, each in one file outside the package."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from known_tasks import case_model, regret, table_env

from nudge_gym import GainSearch, OptimalNudgingAgent, RivalAgent, compare, register_method
from nudge_gym.agents import InnerLearner, registry
from nudge_gym.search import MinMax

FILES = {"my-learner": "my_learner", "myopic": "my_rival", "halfway": "my_rule"}
QUICK = {"steps": 600, "seeds": 2, "tuning_seeds": 1, "jobs": 1}


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "examples/extending", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    case_model("howard_toymaker").save("toys.npz")
    yield {name: importlib.import_module(module) for name, module in FILES.items()}
    for module in FILES.values():
        del sys.modules[module]


@pytest.mark.parametrize(
    ("method", "policy"), [("my_learner:make", [1, 1]), ("my_rival:Myopic", [0, 0]), ("my_rule:make", [1, 1])]
)
def test_each_trains_saves_and_loads(run, method, policy):
    command = ["train", "toys.npz", f"--method={method}", "--steps=60000", "--json"]
    first = json.loads(run(*command, "--save=own.zip").out)
    assert first["policy"] == policy  # Howard's optimum, or the best reward of one step.
    assert json.loads(run(*command, "--resume=own.zip").out) == first


@pytest.mark.parametrize("jobs", [1, 2])
def test_they_are_tuned_and_compared_like_ours(jobs):
    table = compare(["toys.npz"], [*FILES, "nudging"], **{**QUICK, "steps": 3000, "jobs": jobs}, out="out")
    final = table[table.samples == 3000]
    assert set(final.method) == {*FILES, "nudging"}
    assert list(final[final.method == "myopic"].regret.round(9).unique()) == [0.5]  # A gain of 1, against 2.
    assert "both" in set(final.tuned_for) or "regret" in set(final.tuned_for)
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv"), table, check_dtype=False)


def test_editing_a_method_invalidates_its_runs_alone(run):
    command = "compare toys.npz --method=my_rival:Myopic --method=nudging --steps=300 --seeds=1 --jobs=1"
    assert "11 runs made, 0 kept" in run(*command.split()).err
    assert "0 runs made, 11 kept" in run(*command.split()).err
    Path("my_rival.py").write_text(Path("my_rival.py").read_text().replace("1e-9", "1e-8"))
    importlib.reload(sys.modules["my_rival"])
    assert "10 runs made, 1 kept" in run(*command.split()).err


def test_a_task_may_be_a_function_and_its_wrappers_count():
    def halved():
        return gym.wrappers.TransformReward(table_env("howard_toymaker"), lambda reward: reward / 2)

    tasks = [lambda name=name: table_env(name) for name in ("howard_toymaker", "two_loop")]
    best = compare([*tasks, halved], ["nudging"], **QUICK).groupby("task").best_gain.first()
    assert best["lambda"] == pytest.approx(2) and best["lambda 2"] != best["lambda"]
    assert best["halved"] == pytest.approx(1, abs=0.1)


def test_a_worker_that_dies_is_a_failed_run():
    def fatal(env, seed, parent=os.getpid()):  # noqa: B008
        return os._exit(1) if seed == 1 and os.getpid() != parent else RivalAgent(env, "rvi-q", seed=seed)

    with pytest.warns(UserWarning, match="1 run.s. failed.*worker process died"):
        table = compare("toys.npz", fatal, steps=100, seeds=3, jobs=2)
    assert set(table.seed) == {0, 2} and table.attrs["failures"][0]["seed"] == 1


class Lowest(GainSearch):
    def ask(self):
        return self.bracket[0] if self.solves else 0.0


def test_a_rule_or_a_subclass_never_reloads_as_another(own):
    for rule in own["halfway"].Halfway(), Lowest():
        whole = OptimalNudgingAgent(gym.make("Queue-v0"), rule=rule, seed=0).learn(20_000)
        OptimalNudgingAgent(gym.make("Queue-v0"), rule=rule, seed=0).learn(5000).save("agent.zip")
        with pytest.raises(ValueError, match=f"{type(rule).__name__}.*rule="):
            OptimalNudgingAgent.load("agent.zip", gym.make("Queue-v0"))
        resumed = OptimalNudgingAgent.load("agent.zip", gym.make("Queue-v0"), rule=rule)
        assert resumed.learn(15_000).history == whole.history


def test_a_rule_object_changes_the_rule_alone():
    def history(inner, **settings):
        return OptimalNudgingAgent(gym.make("Queue-v0"), inner, seed=0, **settings).learn(20_000).history

    assert history("q-learning", rule="minmax") == history("published")
    alone, usual = history("q-learning", rule=MinMax()), history("q-learning")
    assert alone[0].value == usual[0].value  # The first phase is at ρ = 0 under both.
    assert [phase.samples for phase in alone] == [phase.samples for phase in usual] and alone != usual


def test_a_function_or_a_class_may_make_the_learner(own):
    kind, env = own["my-learner"].PlainQLearning, table_env("howard_toymaker")
    for inner in kind, lambda env: kind(env):
        assert regret(env, OptimalNudgingAgent(env, inner, seed=0).learn(60_000).policy) < 1e-9


def test_built_in_learners_meet_the_public_protocol_and_the_search_keeps_up():
    for name in "planner", "two-tables", "q-learning", "jacobi":
        agent = OptimalNudgingAgent(gym.make("Queue-v0"), name, seed=0).learn(10_000)
        assert isinstance(agent.run.learner, InnerLearner)
        assert agent.search.bracket == agent.history[-1].bracket


def test_list_train_and_compare_know_the_same_methods(run):
    listed = json.loads(run("list", "--json").out)
    for name in [*listed["learners"], *listed["rivals"]]:
        if registry.find_method(name).family != "neural":
            assert run("train", "toys.npz", f"--method={name}", "--steps=2000").code == 0, name
            assert len(compare("toys.npz", name, steps=2000, seeds=1, tuning_seeds=0, jobs=1)), name


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: register_method("nudging", print), "is taken"),
        (lambda: register_method("mine", lambda env: 0), r"must take \(env, seed"),
        (lambda: register_method("mine", lambda env, seed: 0, grid={"rate": [1]}), "no setting 'rate'"),
        (lambda: register_method("mine", lambda env, seed, rate: 0, grid={"rate": 1}), "list of values"),
        (lambda: compare("toys.npz", lambda env, seed: 0), "has no learn"),
        (lambda: compare("toys.npz", "my_rule:missing"), "no function 'missing'"),
        (lambda: compare([lambda: 3], "nudging"), "one Gymnasium environment"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
