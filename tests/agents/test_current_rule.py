"""An agent that starts from the user's rule."""

import json
import math

import gymnasium as gym
import pytest
from caveats import SLOW, TOO_SHORT, expects
from known_tasks import table_env
from typer.testing import CliRunner

from nudge_gym import OptimalNudgingAgent, evaluate, solve
from nudge_gym.cli import app

pytestmark = expects(SLOW, TOO_SHORT)


def exact(task, agent):
    return evaluate(task.model, agent.predict(task.observations(), action_masks=task.model.mask)[0], start=0)


def test_a_poor_rule_on_states_is_beaten_by_the_lead_that_is_reported(tmp_path):
    task = gym.make("LostSales-v0").unwrapped

    def rule(state):
        return min(max(12 - sum(state), 0), 4)

    agent = OptimalNudgingAgent(task.process, current=rule, seed=0).learn(80_000)
    lead = exact(task, agent) - evaluate(task.model, [rule(state) for state in task.model.states], start=0)
    assert 0 < agent.improvement[0] < lead < agent.improvement[1] and agent.num_timesteps == 80_000
    assert exact(task, agent) > 1.03 * solve(task.model).gain and "to be better than" in agent.description
    agent.save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="current="):
        OptimalNudgingAgent.load(tmp_path / "agent.zip", task.process)
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", task.process, current=rule)
    assert loaded.improvement == agent.improvement and (loaded.policy == agent.policy).all()


def test_the_best_rule_is_returned_with_its_own_gain():
    task = gym.make("LostSales-v0").unwrapped
    best = solve(task.model)
    agent = OptimalNudgingAgent(gym.make("LostSales-v0"), current=best, seed=0).learn(20_000)
    assert exact(task, agent) == pytest.approx(best.gain) and "current rule is returned" in agent.description
    assert agent.improvement[0] < 0 and agent.interval[0] < best.gain == pytest.approx(agent.gain, rel=0.1)


def test_a_trial_too_short_to_judge_keeps_the_rule():
    agent = OptimalNudgingAgent(gym.make_vec("LostSales-v0", 64), current=lambda seen: 3, seed=0).learn(6000)
    assert agent.improvement == (-math.inf, math.inf) and (agent.policy == 3).all()


def test_the_table_takes_a_rule_too_and_a_saved_agent_is_one(tmp_path):
    first = OptimalNudgingAgent(table_env("howard_taxicab"), current=[0, 0, 0], seed=0).learn(20_000)
    assert list(first.policy) == [1, 1, 1] and first.improvement[0] < 13.3445 - 9.2 < first.improvement[1]
    assert list(first.learn(20_000).policy) == [1, 1, 1] and first.num_timesteps == 40_000
    OptimalNudgingAgent(table_env("howard_taxicab"), seed=0).learn(20_000).save(tmp_path / "agent.zip")
    second = OptimalNudgingAgent(table_env("howard_taxicab"), current=tmp_path / "agent.zip", seed=0).learn(
        8000
    )
    assert list(second.policy) == [1, 1, 1] and second.improvement == (0, 0)


def test_train_takes_a_rule():
    words = ["train", "LostSales-v0", "--current", "base-stock(level=9)", "--steps", "2e4", "--json"]
    result = json.loads(CliRunner().invoke(app, words).stdout)
    assert result["improvement"][0] > 0 and result["policy_gain"] > 1.1 * result["optimal_gain"]
