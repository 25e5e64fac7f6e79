"""Advice from logs of known processes, judged by their exact gains."""

import numpy as np
import oracle
import pandas as pd
import pytest

from nudge_gym.models import SMDP, ModelError, ModelWarning, TransitionLog
from nudge_gym.models.logs import evidence


def process(seed, n=5, m=3):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(n), (n, m)), rng.normal(1, 1, (n, m)), rng.uniform(0.5, 2, (n, m))


def machine():
    """Running fast pays a little more, but for a breakdown in 3% of its steps."""
    P = np.array([[[0.995, 0.005], [0.97, 0.03]], [[1, 0], [1, 0]]])
    return P, np.array([[10, 11.0], [-100, -100]]), np.ones((2, 2))


def walk(arrays, rule, steps, seed):
    (P, R, K), rng = arrays, np.random.default_rng(seed)
    limits, state, rows = P.cumsum(axis=2).tolist(), 0, []
    for deviate, other, draw in zip(
        rng.random(steps) < 0.4, rng.integers(R.shape[1], size=steps), rng.random(steps), strict=True
    ):
        action = other if deviate else rule[state]
        rows.append((state, action, state := sum(draw > limit for limit in limits[state][action][:-1])))
    s, a, following = np.array(rows).T
    return [s, a, following, rng.normal(R[s, a]), rng.gamma(4, K[s, a] / 4)]


def gain(arrays, policy):
    return oracle.policy_gain(
        SMDP.from_arrays(*arrays, action_first=False), [policy.get(s, 0) for s in range(len(arrays[0]))]
    )


@pytest.mark.filterwarnings("ignore::nudge_gym.models.ModelWarning")
@pytest.mark.parametrize("steps", [200, 3000])
def test_advice_is_safe_bold_and_honest(steps):
    results = []
    for seed in range(60):
        arrays, sign = process(seed), (-1) ** seed
        advice = TransitionLog(*walk(arrays, [0] * 5, steps, seed)).recommend([0] * 5, minimize=sign < 0)
        best, now, got = (
            oracle.precise_gain(SMDP.from_arrays(*arrays), sign < 0),
            gain(arrays, {}),
            gain(arrays, advice.labelled_policy),
        )
        lead = sign * (got - now)
        covered = (
            advice.interval[0] <= got <= advice.interval[1],
            advice.improvement[0] <= lead <= advice.improvement[1],
        )
        results.append(
            (lead < -0.005 * abs(best), *covered, lead, sign * (best - now), np.ptp(advice.interval))
        )
    worse, gain_held, lead_held, lead, gap, width = np.mean(results, axis=0)
    assert worse <= 0.05 and min(gain_held, lead_held) >= 0.9
    assert lead / gap > (0.9 if steps == 3000 else 0.3) and width < 22 / np.sqrt(steps)


@pytest.mark.filterwarnings("ignore::nudge_gym.models.ModelWarning")
def test_an_action_that_has_not_yet_met_its_breakdown_is_not_trusted():
    advised = [TransitionLog(*walk(machine(), [0, 0], 300, seed)).recommend({0: 0}) for seed in range(100)]
    assert gain(machine(), {0: 1}) < 0.9 * gain(machine(), {})
    assert sum(advice.labelled_policy[0] for advice in advised) <= 5


def test_the_interval_of_one_state_is_students():
    reward = np.random.default_rng(0).normal(3, 2, 50_000)
    advice = TransitionLog(np.zeros(50_000), 0, 0, reward).recommend(confidence=0.9)
    assert advice.gain == pytest.approx(reward.mean()) and advice.improvement == (0, 0)
    assert np.ptp(advice.interval) / 2 == pytest.approx(
        1.1 * 1.645 * reward.std() / np.sqrt(50_000), rel=0.01
    )


def test_changes_come_with_their_rows_and_open_questions_are_named():
    rng = np.random.default_rng(0)
    action = rng.permutation(np.repeat([0, 1, 2], [500, 100, 4]))
    reward = np.where(action == 2, 2.0, rng.normal(2.0 * action))
    labels = {"state_labels": ["on"], "action_labels": ["old", "new", "rare"]}
    advice = TransitionLog(np.zeros(604), action, 0, reward, **labels).recommend()
    (change,) = advice.changes
    assert advice.current_policy == {"on": "old"} and change[:5] == ("on", "old", "new", 500, 100)
    assert change.rows.tolist() == np.flatnonzero(action == 1).tolist()
    assert abs(change.lead - 2) < 3 * change.standard_error < 0.5
    assert [suggestion[:3] for suggestion in advice.suggestions] == [("on", "rare", 4)]


@pytest.mark.parametrize("copies", [1, 2, 40])
@pytest.mark.filterwarnings("ignore:One figure")
def test_a_lucky_row_changes_nothing(copies):
    reward = np.append(np.random.default_rng(0).normal(10, 1, 300), [1e4, *[9] * (copies - 1)])
    advice = TransitionLog(np.zeros(len(reward)), np.arange(len(reward)) >= 300, 0, reward).recommend()
    assert advice.changes == []


def test_no_change_makes_a_trap_of_a_rare_state():
    """Idling in state 1 was lucky, and the log never shows it leading anywhere else."""
    rows = [(0, 0, 0, 10)] * 3000 + [(0, 0, 1, 10)] * 3 + [(1, 0, 0, -400)] * 30 + [(1, 1, 1, 10.5)] * 30
    log = TransitionLog(*np.array(rows).T)
    leads = evidence.Evidence(log._tally, False)
    assert leads.side_traps(leads.value(np.array([0, 1]))).tolist() == [False, True]
    assert log.recommend({1: 0}).changes == []


def test_a_wild_figure_is_named():
    columns = walk(process(0), [0] * 5, 1000, 0)
    row = int(np.flatnonzero(columns[1] == 0)[7])
    columns[3][row] = 5000
    with pytest.warns(ModelWarning, match=f"the reward 5,000 in row {row} "):
        TransitionLog(*columns).recommend()


def test_units_and_order_change_nothing():
    columns = walk(process(1), [0] * 5, 1500, 1)
    plain = TransitionLog(*columns).recommend()
    order = np.random.default_rng(0).permutation(1500)
    s, a, following, reward, cost = (column[order] for column in columns)
    other = TransitionLog(s, a, following, -1e6 * reward, 1e-3 * cost).recommend(minimize=True)
    assert other.labelled_policy == plain.labelled_policy != plain.current_policy
    assert other.interval == pytest.approx(-1e9 * np.array(plain.interval[::-1]))
    assert other.improvement == pytest.approx(1e9 * np.array(plain.improvement))


def test_random_probes_agree_with_exact_errors(monkeypatch):
    log = TransitionLog(*walk(process(2), [0] * 5, 3000, 2))
    exact = log.recommend().changes
    monkeypatch.setattr(evidence, "MOST_EXACT", 0)
    assert [c.standard_error for c in log.recommend().changes] == pytest.approx(
        [c.standard_error for c in exact], rel=0.1
    )
    monkeypatch.setattr(evidence, "MOST_STATES", 4)
    with pytest.raises(ModelError, match="limited to 4 states"):
        log.recommend()


def test_every_way_to_give_the_rule():
    log = TransitionLog(*walk(process(3), [0] * 5, 1000, 3))
    rule = dict.fromkeys(range(5), 1)
    for current in (rule, {str(s): "1" for s in rule}, pd.Series(rule), lambda state: 1, [1] * 5):
        assert log.recommend(current).current_policy == rule
    for current, message in [({"worn": 1}, "names no state of the log"), ([1, 2], "must map states")]:
        with pytest.raises(ValueError, match=message):
            log.recommend(current)


def test_a_log_that_ends_in_a_trap_says_so():
    log = TransitionLog([0] * 100 + [1], 0, [0] * 99 + [1, 1], [1] * 100 + [50])
    with pytest.warns(ModelWarning, match="no way out of 1"):
        assert log.recommend().interval[0] < 1


def test_sound_logs_get_no_warning():
    for seed in range(40):
        advice = TransitionLog(*walk(process(seed), [0] * 5, 2000, seed)).recommend()
        assert len(advice.caveats) == bool(advice.changes) == (advice.improvement[0] > 0)


def test_advice_says_what_a_hidden_reason_would_do_to_it():
    """A fifth of the steps take the second action, which seems to pay 2 more."""
    rng = np.random.default_rng(0)
    action = rng.permutation(np.arange(5000) < 1000)
    advice = TransitionLog(np.zeros(5000), action, 0, rng.normal(2.0 * action)).recommend()
    assert advice.unexplained_share == pytest.approx(0.2) and advice.hidden_effect == pytest.approx(
        2, abs=0.1
    )
    assert "do not explain 20% of the logged actions" in str(advice) and "should stay" in advice.caveats[-1]


@pytest.mark.filterwarnings("ignore:.*No later row")
@pytest.mark.parametrize("seed", [0, 2])
def test_a_loss_that_the_few_deciding_steps_missed_is_allowed_for(seed):
    """Failures set in where x + y nears 9. Today's slope is about the best, and a staircase beyond it loses 0.4."""
    rng, x, y, rows = np.random.default_rng(seed), np.zeros(10), np.zeros(10), []
    for step in range(1000):
        serviced = np.where(rng.random(10) < 0.1, rng.random(10) < 0.5, x + y > 7)
        fails = ~serviced & (rng.random(10) < 0.25 / (1 + np.exp(-(x + y - 9) * 2)))
        reward = np.where(serviced, -30, np.where(fails, -200, 20 - 0.3 * (x + y))) + rng.normal(0, 1, 10)
        hours = np.where(serviced, 2, np.where(fails, 5, 1))
        rows += zip(range(10), [step] * 10, x.round(3), y.round(3), serviced * 1, reward, hours, strict=True)
        new, first, wear = serviced | fails, rng.random(10) > 0.5, rng.gamma(2, 0.4, 10)
        x = np.where(new, rng.random(10) * 0.3, x + wear * first)
        y = np.where(new, rng.random(10) * 0.3, y + wear * ~first)
    frame = pd.DataFrame(rows, columns=["machine", "step", "x", "y", "action", "reward", "duration"])
    advice = TransitionLog.read(frame, columns={"state": ["x", "y"]}).recommend(lambda s: int(sum(s) > 7))
    assert advice.changes == [] and advice.interval[0] < 12.85 < advice.interval[1]


def test_a_hidden_variable_is_noticed():
    state = np.cumsum(np.random.default_rng(0).random(3001) < 0.8) % 4  # seen only as odd or even pairs
    with pytest.warns(ModelWarning, match="not seem to be Markov.*next state depends on"):
        TransitionLog(state[:-1] // 2, 0, state[1:] // 2, 1.0).recommend()


def test_a_reward_that_depends_on_the_step_before_is_noticed():
    columns = walk(process(4), [0] * 5, 3000, 4)
    columns[3] += np.roll(columns[1], 1)
    with pytest.warns(ModelWarning, match="reward depends on the state or action before"):
        TransitionLog(*columns).recommend()


@pytest.mark.parametrize(("column", "name"), [(3, "reward"), (4, "duration")])
def test_a_change_over_time_is_noticed(column, name):
    columns = walk(process(5), [0] * 5, 2000, 5)
    columns[column][1200:] += 0.5
    frame = pd.DataFrame(
        dict(zip(["state", "action", "next_state", "reward", "duration"], columns, strict=True))
    )
    with pytest.warns(ModelWarning, match=f"changed over time.*the {name} differs"):
        TransitionLog.read(frame.assign(clock=np.arange(2000)).sample(frac=1, random_state=0)).recommend()
