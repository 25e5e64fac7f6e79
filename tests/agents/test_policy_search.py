"""Direct policy search, and the parts of its small network."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from caveats import SLOW, expects
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from nudge_gym import OptimalNudgingAgent, Process, compare_policies, evaluate, evaluate_gain, solve, tune
from nudge_gym.agents.learners.direct import inputs
from nudge_gym.agents.learners.direct.designs import Outline, designs_for, linear_network
from nudge_gym.agents.learners.direct.heads import tuples_of
from nudge_gym.agents.learners.direct.network import arrays_of, exported, network_of
from nudge_gym.agents.learners.direct.policy import NetworkPolicy, RandomPolicy
from nudge_gym.agents.learners.direct.runners import Trace
from nudge_gym.agents.learners.direct.search import Start
from nudge_gym.agents.learners.direct.survey import memory_of
from nudge_gym.core import portable
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.codec import Codec
from nudge_gym.core.export import form_of
from nudge_gym.core.policy import RowPolicy


def searched(task, steps, seed=0, **options):
    return OptimalNudgingAgent(task, "policy-search", seed=seed, **options).learn(steps)


def test_a_real_action_reaches_the_optimum_of_riccati():
    def tick(error, force, rng):
        return 1.05 * error + force + rng.normal(), -(error**2) - 2 * force**2

    task = Process.from_step(0.0, spaces.Box(-9, 9, ()), tick)
    cost = linalg.solve_discrete_are([[1.05]], [[1]], [[1]], [[2]])[0, 0]
    agent = searched(task, 3_000_000)
    table = compare_policies(task, [lambda error: -1.05 * cost / (2 + cost) * error, agent], 10**6, seed=1)
    assert table.difference.iloc[1] > -0.005 * cost
    assert agent.gain == pytest.approx(-cost, rel=0.03)


def test_lost_sales_come_near_the_optimum_and_keep_to_their_masks():
    task = gym.make("LostSales-v0").unwrapped
    agent = searched(task.process, 25_000_000)
    actions = agent.predict(task.observations(), action_masks=task.model.mask)[0]
    assert task.model.mask[np.arange(len(actions)), actions].all()
    assert evaluate(task.model, actions, start=0) > 1.006 * solve(task.model).gain


def test_the_result_does_not_depend_on_the_number_of_cores(monkeypatch):
    def history(cores):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(cores))
        return searched(gym.make("LostSales-v0").unwrapped.process, 4_000_000).history

    assert history(1) == history(3)


def shelves(count):
    def day(stocks, orders, rng):
        left = stocks + orders["order"] - rng.normal(5, 1, count)
        return left, -np.maximum(left, -4 * left).mean()

    return Process.from_step(np.zeros(count), spaces.Dict(order=spaces.Box(0, 12, (count,))), day)


def test_like_items_share_their_weights_and_reach_the_newsvendors_optimum():
    agent = searched(shelves(20), 6_000_000)
    best = -5 * stats.norm.pdf(stats.norm.ppf(0.8))
    assert evaluate_gain(agent, shelves(20), 100_000, seed=1).gain > 1.03 * best
    assert "shared among 20 like items" in agent.description


def test_memory_is_used_where_it_pays_and_is_carried_by_predict_saves_and_exports(tmp_path):
    def guess(state, estimate, rng):
        level = 0.98 * state[0] + 0.2 * rng.normal()
        return (level, level + rng.normal()), -((estimate - state[0]) ** 2)

    task = Process.from_step((0.0, 0.0), spaces.Box(-4, 4, ()), guess, observe=lambda state: state[1])
    agent = searched(task, 4_000_000)
    before = linalg.solve_discrete_are([[0.98]], [[1]], [[0.04]], [[1]])[0, 0]
    kalman = before / (1 + before)  # Without memory, the least is 0.5.
    assert evaluate_gain(agent, task, 200_000, seed=1).gain > -1.08 * kalman
    agent.save(tmp_path / "agent.zip")
    agent.export(tmp_path / "policy.py")
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", task)
    act = runpy.run_path(tmp_path / "policy.py")["act"]
    readings = np.random.default_rng(0).normal(1, 1, 30).tolist()
    estimates = [agent(each) for each in readings]
    assert [loaded(each) for each in readings] == estimates
    assert [act(each) for each in readings] == pytest.approx(estimates, abs=1e-4)
    assert compare_policies(task, [agent, tmp_path / "policy.py"], 8000, seed=2).difference.abs().max() < 1e-4


def order_up_to(shelf, level):
    return min(max(level - sum(shelf), 0), 7)


def test_a_tuned_rule_is_corrected_and_exported_with_it(tmp_path):
    task = gym.make("LostSales-v0").unwrapped
    poor = tune(task.process, order_up_to, {"level": range(8, 19)}, 10**6, seed=0).policy
    agent = searched(task.process, 6_000_000, current=poor)
    lead = evaluate(task.model, agent, start=0) - evaluate(task.model, poor, start=0)
    assert lead > 0.15
    assert agent.improvement[0] - 0.02 < lead < agent.improvement[1] + 0.02


class Thermostat(gym.Env):
    """The reading lags the heat that was put in, which is hidden."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-3, 3, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.error = 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.error = 0.95 * self.error + action[0] + self.np_random.normal()
        return np.array([self.error]), -(self.error**2), False, False, {"cost": 1.0}


def test_a_black_box_gets_the_same_search_in_this_process_or_in_others():
    here, elsewhere = (searched(Thermostat(), 80_000, n_jobs=jobs) for jobs in (None, 2))
    assert here.history == elsewhere.history
    assert here.num_timesteps <= 80_000
    assert here.predict(np.ones(1))[0][0] == pytest.approx(
        -0.95, abs=0.3
    )  # Doing nothing costs ten times as much.


def test_a_task_that_every_constant_action_blows_up_is_held():
    def tick(error, force, rng):
        return 1.3 * error + force + rng.normal(), -(error * error)

    agent = searched(Process.from_step(0.0, spaces.Box(-40, 40, ()), tick), 3_000_000)
    assert agent.gain == pytest.approx(-1, abs=0.05)  # The noise alone is left.


def test_a_clock_is_a_cycle_and_a_category_no_amount():
    hours = np.arange(100.0)[:, None] % 24
    series = np.stack([hours, hours % 3 * 0 + (hours > 9) + (hours > 15), hours**2], axis=2)
    observed = inputs.Observed(
        np.zeros(3), np.array([23, 2, 600]), np.ones(3, bool), np.array([False, True, False]), None
    )
    features = inputs.choose_inputs(observed, series, 1.0, np.zeros((0, 0), int)).shared
    kinds = [set(features["kind"][features["column"] == column]) for column in range(3)]
    assert kinds == [{inputs.WAVE}, {inputs.INDICATOR}, {inputs.AMOUNT}]
    waves = features[features["kind"] == inputs.WAVE]
    assert inputs.values_of(waves, np.array([24.0, 0, 0])) == pytest.approx(
        inputs.values_of(waves, np.zeros(3))
    )


def test_labels_that_are_tuples_are_scored_by_their_members():
    assert tuples_of([f"serve {a}, {b}" for a in (1, 2, 3) for b in (9, 10)]).tolist() == [
        [a, b] for a in range(3) for b in range(2)
    ]
    assert not tuples_of(["repair", "replace it"]).size
    assert not tuples_of(range(12)).size


SPACES = [
    (spaces.Box(0, 30, (3,), int), spaces.Discrete(9, start=-2), ()),
    (spaces.Box(0, 30, (3,), int), spaces.Discrete(9), [(a, b) for a in range(3) for b in range(3)]),
    (spaces.Box(0, 5, (4, 2), int), spaces.Discrete(5), ()),
    (spaces.Box(-9, 9, (4, 2)), spaces.MultiDiscrete([6] * 4), ()),
    (
        spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 9, (3, 2))),
        spaces.Dict(x=spaces.Box(0, 8, ()), y=spaces.Box(0, 2, (3,))),
        (),
    ),
]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(SPACES), st.integers(0, 99), st.integers(0, 2**20))
def test_any_network_acts_alike_in_lanes_in_numpy_and_after_it_has_grown(task, place, seed):
    codec, rng = Codec(*task[:2]), np.random.default_rng(seed)
    columns = codec.observations
    series = rng.uniform(columns.low, columns.high, (30, 3, columns.size))
    series = np.where(columns.whole, np.rint(series), series)
    masks = rng.random((30, 3, codec.masks.width)) < 0.6
    masks[..., codec.masks.offsets[codec.masks.levels > 0]] = True
    actions = np.array([RandomPolicy(codec, seed)(*each) for each in zip(series, masks, strict=True)])
    observed = inputs.Observed(columns.low, columns.high, columns.whole, codec.categories, None)
    outline = Outline(codec, observed, tuples_of(task[2]), None)
    designs = designs_for(outline)
    linear = linear_network(outline, designs[place % len(designs)], Trace(series, masks, actions))
    linear = linear.with_weights(rng.normal(size=len(linear.weights)) / 2)
    grown = linear.recentred(2 * series + 1).with_hidden(5, 3, series, rng)
    later = np.tile(series[:, 0], (100, 1))
    assert grown.outputs(later)[-30:] == pytest.approx(linear.outputs(later)[-30:], abs=2e-3)

    network = network_of(
        arrays_of(grown.with_weights(grown.weights + rng.normal(size=len(grown.weights)) / 4))
    )
    policy, data = NetworkPolicy(codec, network), exported(network) | form_of(codec)
    policy.starts, memories = False, [{}, {}, {}]
    for rows, flags in zip(series, masks, strict=True):
        chosen = policy(rows, flags)
        assert not codec.masks.width or codec.allows(flags, chosen).all()
        for copy, memory in enumerate(memories):
            data["memory"] = memory
            plain = portable.by_small_network(
                data, rows[[copy]], flags[[copy]] if codec.masks.width else None
            )
            assert plain[0] == pytest.approx(chosen[copy], abs=1e-3)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_search_keeps_a_limit_at_little_loss_and_its_mix_is_saved_and_exported(seed, tmp_path):
    def shift(wear, load, rng):
        return min(max(wear + 0.3 * (load - wear) + rng.normal(0, 0.05), 0.0), 2.0), load - 0.5 * wear**2

    press = Process.from_step(0.0, spaces.Box(0, 2, ()), shift, measures={"power": lambda wear, load: load})
    agent = searched(press, 2_000_000, seed, at_most={"power": 0.5})
    agent.save(tmp_path / "agent.zip")
    agent.export(tmp_path / "policy.py")
    loaded = OptimalNudgingAgent.load(tmp_path / "agent.zip", press)
    for policy in agent, loaded, tmp_path / "policy.py":
        found = evaluate_gain(policy, press, 20_000, seed=1)
        assert found.measures["power"].gain < 0.51
        assert found.gain > 0.9 * (0.5 - 0.5**3)  # A steady load of a half, with no noise.


@expects(SLOW)
def test_a_line_of_six_classes_comes_near_the_best_published_policy():
    line = gym.make("ReentrantLine-v0").unwrapped.process
    agent = OptimalNudgingAgent(line, "policy-search", seed=0).learn(40_000_000)
    # Dai and Gluzman (2022) give 14.13 for their best policy.
    assert evaluate_gain(agent, line, steps=10**7, seed=1).gain > -15.5


def search_of(task):
    race = OptimalNudgingAgent(task.process, "policy-search", seed=0).learn(100_000)._run.learner
    return race.search, race.runner


def test_starts_are_ranked_and_memory_is_positive_after_the_seconds_have_run_out():
    search, runner = search_of(gym.make("LostSales-v0").unwrapped)
    late = Allowance(lambda: 0, seconds=0.0)
    blank = runner.blank_network()
    never_orders = Start(blank.with_weights(blank.weights - 100), "")
    assert search._ranked([never_orders, search.best], late)[0] is search.best
    assert memory_of(search.best.network, runner, late, np.random.default_rng(0)) > 0


def test_a_poor_teacher_does_not_hold_the_search_back():
    task = gym.make("LostSales-v0", lead_time=3).unwrapped
    search, runner = search_of(task)
    search.best = None
    teachers = {"never": RowPolicy(lambda observations, masks: np.zeros((len(observations), 1)))}
    search.screen(Allowance(lambda: runner.source.steps, 1_500_000), teachers)
    gain = runner.score(search.best.network, 400_000, 1)
    assert gain > 1.08 * -4.5987  # The optimum, from Zipkin (2008)


def test_a_start_that_was_left_linear_gets_a_hidden_layer_once_the_budget_allows():
    search, runner = search_of(gym.make("LostSales-v0").unwrapped)
    assert search._climber.mirrored and not search._climber.network.shape.hidden
    search.refine(Allowance(lambda: runner.source.steps, 3_000_000), (0.5, 1.0))
    assert search._climber.network.shape.hidden


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("seconds", [0.001, 0.05, 0.5])
def test_any_budget_of_seconds_gives_an_available_action_and_no_numerical_warning(seconds):
    shop = gym.make("LostSales-v0").unwrapped.process
    agent = OptimalNudgingAgent(shop, "policy-search", seed=0).learn(seconds=seconds)
    assert agent((15, 3)) == 0  # Stock and orders are at their limit.
