"""An answer is right, or says that it may not be."""

import math

import gymnasium as gym
import numpy as np
import oracle
import pytest
import simulators
from caveats import AS_PUBLISHED, NO_RETURN, UNTRIED, expects
from gymnasium import spaces
from known_tasks import regret, table_env

from nudge_gym import OptimalNudgingAgent, RivalAgent, evaluate, solve
from nudge_gym.core.codec import Codec

LEARNERS = ["auto", "q-learning", "two-tables", "fitted"]


def learn(env, inner="auto", steps=12_000, seed=0, **options):
    return OptimalNudgingAgent(env, inner, seed=seed).learn(steps, **options)


def holds(agent, gain):
    return agent.interval[0] - 1e-9 <= gain <= agent.interval[1] + 1e-9


@pytest.mark.parametrize("seed", [2, 3, 4])
@expects(UNTRIED)
def test_a_long_queue_is_learnt_and_its_lower_end_is_earned(seed):
    env = gym.make("Queue-v0", capacity=30)
    agent = learn(env, steps=1_000_000, seed=seed)
    earned = evaluate(env.unwrapped.model, agent.policy, start=0)
    assert earned > 0.99 * 6.43323 and 0.95 * earned < agent.interval[0] < earned and holds(agent, 6.43323)


@pytest.mark.parametrize("name", ["Inventory-v0", "Queue-v0"])
@expects("When the last plan was run", "The rewards have heavy tails")
def test_the_lower_end_is_seldom_above_what_the_policy_earns(name):
    env = gym.make(name)
    agents = [learn(env, steps=40_000, seed=seed) for seed in range(40)]
    gains = [
        oracle.policy_gain(env.unwrapped.model, agent.policy, env.unwrapped.recurrent_index)
        for agent in agents
    ]
    lows = np.array([agent.interval[0] for agent in agents])
    assert np.sum(lows > gains) <= 3 and np.isfinite(lows).mean() > 0.8


@pytest.mark.parametrize(("make", "best"), [(simulators.trap, 1), (simulators.irreversible_choice, 5)])
@pytest.mark.parametrize("seed", range(3))
@expects(NO_RETURN, UNTRIED)
def test_a_choice_that_cannot_be_revisited_leaves_the_best_gain_unbounded(make, best, seed):
    agent = learn(make(), steps=4000, seed=seed)
    assert holds(agent, best) and agent.interval[1] == math.inf and "time limit" in " ".join(agent.caveats)


@pytest.mark.parametrize("inner", LEARNERS)
@expects("One observation came with different")
def test_a_mask_that_changes_is_obeyed_at_every_step(inner):
    env = simulators.changing_mask()
    move = env.move
    env.move = lambda env, action: move(env, action) if env.offered or not action else 1 / 0
    agent = learn(env, inner)
    assert agent.gain == pytest.approx(5.5, abs=0.5)
    assert [agent.predict(0, action_masks=mask)[0] for mask in ([1, 0], [1, 1], None)] == [0, 1, 0]


@pytest.mark.parametrize("flat", [True, False])
@pytest.mark.parametrize("inner", [*LEARNERS, "rvi-q"])
@expects()
def test_masks_of_joint_actions(flat, inner):
    env = simulators.joint_mask(flat)
    agent = RivalAgent(env, inner, seed=0).learn(5000)
    assert agent.gain == pytest.approx(1, abs=0.05) and list(agent.predict(0)[0]) == [0, 1]


@pytest.mark.parametrize(
    "space",
    [
        spaces.MultiDiscrete([2, 3]),
        spaces.MultiDiscrete([[2, 2], [2, 2]]),
        spaces.MultiBinary(3),
        spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2, 2])]),
        spaces.Dict(a=spaces.Discrete(3, start=1), b=spaces.Discrete(2)),
    ],
)
@expects()
def test_a_mask_allows_just_what_gymnasium_would_sample(space):
    rng, codec = np.random.default_rng(0), Codec(spaces.Discrete(1), space)

    def draw(part):
        if isinstance(part, spaces.Discrete):
            return (rng.permutation(part.n) < max(part.n - 1, 1)).astype(np.int8)
        if isinstance(part, spaces.MultiBinary):
            return rng.permutation(3).astype(np.int8)
        if isinstance(part, spaces.Dict):
            return {key: draw(each) for key, each in part.items()}
        return tuple(
            draw(part[n]) for n in range(len(part.nvec if isinstance(part, spaces.MultiDiscrete) else part))
        )

    mask = draw(space)
    space.seed(0)
    assert {codec.actions.number(space.sample(mask)) for _ in range(200)} == set(
        np.flatnonzero(codec.masks.joint(codec.masks.read(mask)))
    )


@pytest.mark.parametrize(("mask", "cause"), [([1, 1, 1], "does not fit"), ([0, 0], "allows no action")])
@pytest.mark.parametrize("inner", ["auto", "fitted"])
@expects()
def test_a_bad_mask_raises(mask, cause, inner):
    with pytest.raises(ValueError, match=cause):
        learn(simulators.Simulator(1, lambda env, action: (0, 1, 1), lambda env: np.array(mask)), inner)


@pytest.mark.parametrize("inner", LEARNERS)
@expects()
def test_a_free_cycle_that_pays_is_an_error(inner):
    with pytest.raises(ValueError, match="pays and costs nothing"):
        learn(simulators.free_loop(), inner)


@pytest.mark.parametrize("seed", range(3))
@expects()
def test_a_tolerance_does_not_stop_before_a_rare_disaster(seed):
    agent = learn(simulators.rare_disaster(), steps=200_000, seed=seed, tolerance=0.1)
    assert holds(agent, 5) and 0 < agent.interval[1] - agent.interval[0] <= 0.1 and list(agent.policy) == [0]


@pytest.mark.parametrize("inner", LEARNERS)
@expects("The rewards have heavy tails")
def test_heavy_tails_are_noticed_with_their_direction(inner):
    caveats = " ".join(learn(simulators.heavy_tail(), inner, 30_000).caveats)
    assert "heavy tails" in caveats and "worse than reported" in caveats


@expects("The state seems incomplete")
def test_an_incomplete_state_is_noticed():
    agent = learn(simulators.shop(), steps=30_000)
    assert "state seems incomplete" in " ".join(agent.caveats) and agent.interval[1] == math.inf


@pytest.mark.parametrize("inner", ["auto", "fitted"])
@expects("A time limit reset the task")
def test_a_time_limits_reset_does_not_pass_for_gain(inner):
    agent = learn(simulators.kiln(), inner)
    assert 1.5 < agent.interval[0] <= 2 + 1e-6  # Counting resets would give 2.588.
    assert agent.gain == pytest.approx(2, rel=0.05) or "Remove the time limit" in " ".join(agent.caveats)


@pytest.mark.parametrize("inner", ["q-learning", "two-tables"])
@expects("A time limit reset the task")
def test_a_trial_that_a_time_limit_cut_proves_nothing(inner):
    agent = learn(simulators.kiln(), inner)
    assert agent.interval[0] == -math.inf and "Remove the time limit" in " ".join(agent.caveats)


@pytest.mark.parametrize("rule", [None, "minmax"])
@expects(AS_PUBLISHED)
def test_a_learner_that_never_finds_the_far_reward_says_that_it_has_no_bound(rule):
    agent = OptimalNudgingAgent(gym.make("RiverSwim-v0"), "q-learning", rule=rule, seed=1).learn(500_000)
    if rule:
        assert agent.caveats
    else:
        assert holds(agent, 0.428622) and "cannot bound the best gain" in agent.description


@pytest.mark.parametrize("inner", ["auto", "q-learning", "jacobi", "fitted"])
@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
@expects()
def test_minimising(inner, wrap):
    env = wrap(table_env("howard_toymaker"))
    if inner == "jacobi" and type(env) is gym.wrappers.RecordEpisodeStatistics:
        with pytest.raises(ValueError, match="a wrapper changes"):
            OptimalNudgingAgent(env, inner, minimize=True)
        return
    agent = OptimalNudgingAgent(env, inner, minimize=True, seed=0).learn(30_000)
    least = solve(env.unwrapped.model, minimize=True)
    assert list(agent.policy) == list(least.policy) == [0, 0] and holds(agent, least.gain)
    assert agent.gain == agent.history[-1].gain == pytest.approx(least.gain, abs=0.4)
    assert regret(env, [1, 1]) < 1e-12  # The task that was given is unchanged.
