"""Learning under limits, judged by the exact solver."""

import json
import runpy
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from caveats import expects

from nudge_gym import (
    InfeasibleError,
    OptimalNudgingAgent,
    Process,
    SimulationEnv,
    evaluate,
    evaluate_gain,
    solve,
    sweep,
)
from nudge_gym.core.limits import limits_of
from nudge_gym.models import evaluate_measures
from nudge_gym.models.policies import choices_of
from nudge_gym.search.prices import Prices, best_mix

UNSURE = "Fresh samples do not show"


def machine(wear, action):
    if action == "service":
        return [(1, 0, -4, 2)]
    chance, pay = (0.4, 10) if action == "run" else (0.9, 14)
    return [
        (chance, min(wear + 1, 4), pay * (1 - wear**2 / 16), 1),
        (1 - chance, wear, pay * (1 - wear**2 / 16), 1),
    ]


MEASURES = {"crew": lambda wear, action: action == "service", "pushed": lambda wear, action: action == "push"}
MACHINE = Process(0, ["run", "push", "service"], machine, measures=MEASURES)


def copies():
    return gym.make_vec("Process-v0", 16, process=MACHINE)


def exactly(agent):
    env = gym.make("Process-v0", process=MACHINE)
    chances = choices_of(env.unwrapped.model, agent, env)
    return evaluate(env.unwrapped.model, chances), evaluate_measures(env.unwrapped.model, chances)


@pytest.mark.parametrize(
    "limits",
    [
        {"at_most": {"crew": 0.25}},
        {"at_most": {"crew": 0.25}, "at_least": {"pushed": 0.2}},
        {"at_most": {"crew": 0.9}},
    ],
)
@expects()
def test_the_table_finds_the_constrained_optimum(limits):
    best, agent = solve(MACHINE, **limits), OptimalNudgingAgent(copies(), seed=0, **limits).learn(60_000)
    gain, levels = exactly(agent)
    assert gain > 0.985 * best.gain and agent.interval[0] < best.gain < agent.interval[1]
    assert levels["crew"] < limits["at_most"]["crew"] and levels["pushed"] >= limits.get("at_least", {}).get(
        "pushed", 0
    )
    assert all(
        abs(agent.measures[name].gain - levels[name]) <= 3 * agent.measures[name].error + 1e-9
        for name in levels
    )
    assert agent.prices == pytest.approx(best.prices, rel=0.15) and agent.num_timesteps <= 60_000


@expects(UNSURE)
def test_it_mixes_in_the_state_and_so_do_its_save_and_its_export(tmp_path):
    """Working pays 1, and only 30% of the time may be spent on it."""
    work = Process(
        0, [0, 1], lambda state, works: [(1, 0, works, 1)], measures={"busy": lambda state, works: works}
    )
    env = gym.make("Process-v0", process=work)
    agent = OptimalNudgingAgent(
        gym.make_vec("Process-v0", 16, process=work), at_most={"busy": 0.3}, seed=0
    ).learn(40_000)
    agent.save(tmp_path / "agent.zip")
    agent.export(tmp_path / "policy.py")
    loaded, act = (
        OptimalNudgingAgent.load(tmp_path / "agent.zip", agent.env),
        runpy.run_path(tmp_path / "policy.py")["act"],
    )
    act.__globals__["RNG"] = np.random.default_rng(0)
    assert loaded.measures == agent.measures and loaded.prices == agent.prices == pytest.approx({"busy": 1})
    for policy in agent, loaded, act:
        assert evaluate_gain(policy, env, 5000, seed=0).gain == pytest.approx(0.3, abs=0.025)
    assert loaded.learn(20_000).gain == pytest.approx(0.3, abs=0.02)


@expects()
def test_a_share_in_a_simulation_of_expenses():
    """Half of the callers cost 1 to serve and half 3. Sending away a quarter of all leaves an expense of 1.25 each."""

    def desk(decide, seed):
        rng, spent, clock, counts = np.random.default_rng(seed), 0.0, 0.0, {"away": 0, "came": 0}
        while True:
            dear = int(rng.random() < 0.5)
            serves = decide(dear, spent, clock, measures=counts)
            spent, clock = spent + serves * (1 + 2 * dear), clock + 2
            counts["came"] += 1
            counts["away"] += 1 - serves

    with SimulationEnv(desk, gym.spaces.Discrete(2), gym.spaces.Discrete(2)) as env:
        agent = OptimalNudgingAgent(env, at_most={"away/came": 0.25}, minimize=True, seed=0).learn(20_000)
    assert agent.gain == pytest.approx(1.25 / 2, rel=0.04) and agent.estimate.gain == agent.gain
    assert 0.22 < agent.measures["away/came"].gain < agent.measures["away/came"].interval[
        1
    ] <= 0.25 and agent.prices == pytest.approx({"away/came": 1.5}, rel=0.01)
    assert agent.predict(np.zeros(100, int))[0].all()


@expects()
def test_a_limit_that_is_out_of_reach_gives_the_nearest_level():
    with pytest.warns(
        UserWarning, match="No policy that was found keeps the limit of crew at least 1.5. The nearest.* 1"
    ):
        agent = OptimalNudgingAgent(copies(), at_least={"crew": 1.5}, seed=0).learn(20_000)
    assert agent.measures["crew"].gain == pytest.approx(1) and agent.interval[0] == -np.inf
    assert agent.prices == {"crew": np.inf}


def test_mistakes_are_named():
    for env in copies(), gym.make("Process-v0", process=MACHINE):
        with pytest.raises(ValueError, match=r"no measure 'crow'\. The measures are 'crew', 'pushed'"):
            OptimalNudgingAgent(env, at_most={"crow": 0.2}).learn(10**7)
    with pytest.raises(ValueError, match="finite number"):
        OptimalNudgingAgent(copies(), at_most={"crew": "low"})
    with pytest.raises(ValueError, match="takes no limits"):
        OptimalNudgingAgent(gym.make("Process-v0", process=MACHINE), "q-learning", at_most={"crew": 0.2})


@expects()
def test_a_run_that_was_stopped_says_so_and_goes_on():
    agent = OptimalNudgingAgent(copies(), at_most={"crew": 0.25}, seed=0)
    with pytest.warns(UserWarning, match="no trial on fresh samples"):
        agent.learn(40_000, callback=lambda phase: phase.samples < 4000)
    assert agent.measures == {} and agent.interval == (-np.inf, np.inf)
    assert exactly(agent.learn())[1]["crew"] == pytest.approx(0.25, rel=0.025)


@expects()
def test_a_sweep_learns_the_trade_off_that_the_solver_gives():
    levels = [0.2, 0.3, 0.25]
    learnt = sweep(copies(), "crew", levels, limit="at_most", steps=120_000, seed=0)
    exact = sweep(MACHINE, "crew", levels, limit="at_most")
    assert exact.gain.tolist() == pytest.approx([solve(MACHINE, at_most={"crew": x}).gain for x in levels])
    assert learnt.gain.tolist() == pytest.approx(exact.gain.tolist(), rel=0.025)


def test_the_commands_take_limits(run):
    shutil.copy(Path(__file__).parents[2] / "examples/plant_measures.csv", "plant.csv")
    limit = "--at-most", "crew=0.05"
    found = json.loads(run("train", "plant.csv", *limit, "--steps=3e4", "--export=p.py", "--json").out)
    exact = json.loads(run("solve", "plant.csv", *limit, "--json").out)
    assert found["optimal_gain"] == pytest.approx(exact["gain"]) and found["exact_measures"]["crew"] < 0.052
    assert found["policy_gain"] > 0.95 * exact["gain"] and callable(runpy.run_path("p.py")["act"])
    rows = json.loads(run("sweep", "plant.csv", "--vary=crew=0.06,0.05", "--limit=at-most", "--json").out)[
        "rows"
    ]
    assert rows[1]["gain"] == pytest.approx(exact["gain"]) and rows[0]["gain"] > rows[1]["gain"]


def test_the_best_mix_and_its_prices():
    mix = best_mix([10, 4, 1], [np.array([3.0]), np.array([-1.0]), np.array([-2.0])], np.array([100.0]))
    assert mix.shares == pytest.approx([0.25, 0.75, 0]) and mix.prices == pytest.approx([1.5])


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_prices_find_their_level_at_any_scale(unit):
    """At a price p the measure is 1 / (1 + p), so a limit of 0.2 has the price 4."""
    prices, noise = Prices(limits_of(None, {"m": 0.2})), np.array([-1.0, 1.0])
    for _ in range(25):
        level = 1 / (1 + prices.values[0] / unit)
        prices.step(unit * noise, np.ones(2), {"m": level + noise}, 1.0)
    assert prices.values[0] / unit == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("current", [None, lambda seen: 2 * int(seen > 1)])
@expects(UNSURE)
def test_the_network_keeps_a_limit(current, tmp_path):
    today = {} if current is None else {"current": current}
    agent = OptimalNudgingAgent(copies(), "fitted", at_most={"crew": 0.25}, seed=0, **today).learn(60_000)
    agent.save(tmp_path / "agent.zip")
    gain, levels = exactly(OptimalNudgingAgent.load(tmp_path / "agent.zip", copies(), **today))
    assert gain > 0.95 * solve(MACHINE, at_most={"crew": 0.25}).gain and levels["crew"] < 0.25
    if current:
        lead = gain - evaluate(MACHINE, lambda wear: "service" if wear > 1 else "run")
        assert agent.improvement[0] < lead < agent.improvement[1]


def shift(wear, service, rng):
    if wear == 9 or service:
        return 0, -60 * (wear < 9)
    return (9, 0) if rng.random() < 5e-5 * wear else (min(wear + 1, 8), 100)


@pytest.mark.parametrize("seed", range(4))
@expects(UNSURE, "No policy", ".* action", "Much of", "A few rare")
def test_a_limit_on_a_rare_event_is_kept_only_if_its_bound_shows_that(seed):
    fragile = Process.from_step(0, [0, 1], shift, measures={"broken": lambda wear, service: wear == 9})
    agent = OptimalNudgingAgent(fragile, at_most={"broken": 1e-4}, seed=seed).learn(10_000)
    assert agent.measures["broken"].interval[1] > evaluate_measures(fragile, agent)["broken"]
    assert "limit of broken" in " ".join(agent.caveats)


@pytest.mark.parametrize("minimize", [False, True])
def test_the_solver_takes_a_share(minimize):
    """A share of at most 0.5 is the plain limit that pushing less half of the crew's time is at most 0."""
    side = "at_least" if minimize else "at_most"
    spare = {"spare": lambda wear, action: (action == "push") - 0.5 * (action == "service")}
    plain = solve(
        Process(0, ["run", "push", "service"], machine, measures=spare),
        minimize=minimize,
        **{side: {"spare": 0}},
    )
    best, eased = (solve(MACHINE, minimize=minimize, **{side: {"pushed/crew": x}}) for x in (0.5, 0.5 + 1e-5))
    assert best.gain == pytest.approx(plain.gain) and best.levels == [("pushed/crew", minimize, 0.5)]
    assert best.prices["pushed/crew"] == pytest.approx((eased.gain - best.gain) / 1e-5, rel=1e-3, abs=1e-6)
    assert minimize or best.measures["pushed/crew"] == pytest.approx(0.5)


def test_a_share_that_is_out_of_reach_is_named_with_the_nearest():
    """Never servicing is ruled out, and with 30% of the time in service at most 70% is left for pushing."""
    with pytest.raises(InfeasibleError, match="pushed/crew at least 5 cannot be met with crew") as error:
        solve(MACHINE, at_least={"pushed/crew": 5, "crew": 0.3})
    assert error.value.best["pushed/crew"] == pytest.approx(7 / 3)
