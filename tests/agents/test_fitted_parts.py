"""The parts of the network learner, each by itself."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from nudge_gym.agents.learners.fitted import network, scores
from nudge_gym.agents.learners.fitted.actor import untrained
from nudge_gym.agents.learners.fitted.exploring import Explorer
from nudge_gym.agents.learners.fitted.features import Encoder, choose_features
from nudge_gym.agents.learners.fitted.regression import Regression, forward_selection
from nudge_gym.agents.learners.fitted.replay import Replay
from nudge_gym.agents.learners.fitted.step_model import StepModel
from nudge_gym.agents.learners.fitted.value import Value
from nudge_gym.core.codec import Codec
from nudge_gym.sampling import as_source


def test_the_replay_keeps_the_latest_samples_within_its_memory():
    source = as_source(gym.make_vec("CrissCross-v0", 4), seed=0)
    replay, steps = Replay(source.codec, 5200), []
    source.start()
    for _ in range(333):
        steps.append(source.step(np.zeros((4, 1))))
        replay.add(steps[-1:])
    kept = replay.take(np.arange(replay.added - len(replay), replay.added) % replay.most)
    assert 4800 < sum(column.nbytes for column in replay.columns.values()) <= 5200
    assert (
        kept.next_observation == np.vstack([step.next_observation for step in steps])[-len(replay) :]
    ).all()


def test_a_step_of_adam_goes_down_the_numerical_gradient():
    rng = np.random.default_rng(0)
    net, inputs = (
        network.Network(3, 1, 16, rng, network.SMOOTH, 8),
        np.float32(rng.normal(size=(network.BATCH, 3))),
    )
    net.last[:] = rng.normal(size=net.last.shape) / 30
    wanted = np.sin(inputs[:, :1])
    net.fit(
        inputs, lambda outputs, rows: (outputs - wanted[rows]) / network.BATCH, np.arange(network.BATCH), 0.0
    )
    gradient, start = np.concatenate([layer[1].ravel() for layer in net._layers]), net.weights.copy()
    for direction in np.float32(rng.normal(size=(5, len(start)))):
        losses = []
        for step in 1e-3, -1e-3:
            net.weights[:] = start + step * direction
            losses.append(np.mean((net(inputs) - wanted) ** 2, dtype=float) / 2)
        assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(gradient @ direction, rel=0.02, abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_few_terms_that_matter_are_found_among_many(seed):
    rng = np.random.default_rng(seed)
    terms, true = (
        np.column_stack([np.ones(3000), rng.normal(size=(3000, 60))]),
        1 + rng.choice(60, 3, replace=False),
    )
    chosen, weights = forward_selection(terms, 2 + terms[:, true] @ [1, -2, 0.5] + rng.normal(size=3000))
    expected = {0: 2, **dict(zip(true.tolist(), [1, -2, 0.5], strict=True))}
    assert dict(zip(chosen, weights, strict=True)) == pytest.approx(expected, abs=0.08)


class Stepped(gym.Env):
    def __init__(self, size, move):
        self.observation_space, self.action_space = (
            spaces.Box(0, np.inf, (size,), float),
            spaces.Box(0, 9, (1,), float),
        )
        self.move = move

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = 9 * self.np_random.random(self.observation_space.shape), 0
        return self.x, {}

    def step(self, action):
        self.x, self.time = self.move(self.x, action[0]), self.time + 1
        return self.x, float(self.time > 100), False, False, {"cost": 1.0}


def wandered(env, steps=3000):
    source = as_source(env, seed=0)
    explorer = Explorer(source, replay := Replay(source.codec), np.random.default_rng(0), 1.0)
    explorer.start()
    explorer.wander(None, steps)
    return replay.take(np.arange(steps))


def features_of(rows):
    return choose_features(rows, np.zeros(rows.shape[1], bool))


def mean_step(samples):
    encoders = (Encoder(features_of(rows)) for rows in (samples.observation, samples.action))
    return StepModel(*encoders, samples, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(10))
def test_an_input_that_never_moved_has_no_effect_once_it_does(seed):
    rng = np.random.default_rng(seed)
    time, still = rng.normal(size=500), -1e-4 * rng.random(20)
    inputs = np.column_stack([np.tile(still, (500, 1)), time, np.ones(500)]).astype(np.float32)
    means = Regression(inputs, 3.0 * inputs[:, [20]], [[20]], range(20), 8, rng)
    inputs[:, :20] = 1
    assert means(inputs)[:, 0] == pytest.approx(3 * time, abs=1e-4)


def test_blind_copies_go_on_until_a_late_first_reward():
    assert wandered(Stepped(1, lambda x, order: x)).reward.mean() > 0.5


@pytest.mark.parametrize(
    ("size", "move"),
    [
        (40, lambda x, order: np.append(x[1:], order)),
        (2, lambda x, order: np.array([x[1], min(order, x[0]) + 1])),
    ],
)
def test_a_long_pipeline_and_an_order_cut_to_the_stock_are_modelled_exactly(size, move):
    samples = wandered(Stepped(size, move))
    model = mean_step(samples)
    changes = model._moves(model._inputs(samples.observation, samples.action[:, None]))[:, :-1]
    assert changes == pytest.approx(samples.next_observation - samples.observation, abs=1e-2)


def test_no_action_takes_the_mean_past_a_wall():
    samples = wandered(Stepped(1, lambda x, order: np.array([order])))
    value = Value(features_of(samples.observation), np.zeros(1, bool), np.random.default_rng(0))
    value.watch(samples.observation, samples.next_observation)
    value.network.direct[0] = -1  # The lower the better, in a straight line.
    beyond = np.full((len(samples.cost), 1, 1), -50.0)
    values = mean_step(samples).compare(samples, beyond, value, np.random.default_rng(0)).next_values
    assert values == pytest.approx(value(np.zeros((1, 1)))[0], abs=1e-2)


@pytest.mark.parametrize("slope", [-1, 1])
def test_beyond_the_samples_a_value_goes_on_falling_and_stops_rising(slope):
    rows = np.linspace(0, 10, 1001)[:, None]
    value = Value(features_of(rows), np.zeros(1, bool), np.random.default_rng(0))
    value.watch(rows, rows)
    value.network.direct[0] = slope
    inside, edge, beyond = value.of(value.basis(np.array([[9.0], [10], [11]])))
    assert beyond - edge == pytest.approx(min(edge - inside, 0), abs=1e-5) and inside != edge


@pytest.mark.parametrize("seed", range(5))
def test_the_action_that_is_chosen_has_the_best_score_of_all(seed):
    codec = Codec(spaces.Discrete(2), spaces.MultiDiscrete([2, 3, 6]))
    actor, every = untrained(codec), codec.actions.numbered(np.arange(36))
    outputs = np.float32(np.random.default_rng(seed).normal(size=(300, actor.network.last.shape[1])))
    best = scores.totals(outputs, actor.parts, np.tile(every, (300, 1, 1))).argmax(axis=1)
    assert (actor.choose(outputs, codec.masks.all_allowed(300))[0] == every[best]).all()


def test_where_another_learner_left_a_copy_is_not_taken_for_a_start():
    source = as_source(gym.make_vec("DualSourcing-v0", 4), seed=0)
    source.start()
    for _ in range(50):
        source.step(np.tile([4.0, 8.0], (4, 1)))
    assert source.observations[:, 0].min() > 300
    explorer = Explorer(source, Replay(source.codec), np.random.default_rng(0), 1.0)
    explorer.start()
    explorer.restart()
    assert (explorer.starts == 0).all()
