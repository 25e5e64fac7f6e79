"""Logs and tables as other programs write them."""

from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from caveats import expects

from nudge_gym import SMDP, TransitionLog, solve
from nudge_gym.models import ModelError, ModelWarning
from nudge_gym.models.workbook_export import write_workbook

TABLES = Path(__file__).parents[1] / "data/tables"
pytestmark = expects(".*No later row shows", ".*The clock does not show")


def paying_three(**columns):
    return pd.DataFrame({"state": [0, 1] * 12, "action": "run", "reward": 3.0} | columns)


def test_arrow_sparse_and_narrow_columns():
    arrow = pytest.importorskip("pyarrow")
    hours, days = (pd.date_range("2024-03-01", periods=24, freq=step) for step in "hD")

    def column(values, kind):
        return pd.Series(values, dtype=pd.ArrowDtype(kind))

    for frame, gain in [
        (paying_three(timestamp=column(hours, arrow.timestamp("us"))), 3),
        (paying_three(date=column(days.date, arrow.date32())), 3 / 24),
        (paying_three(state=column([[0, 1], [1, 0]] * 12, arrow.list_(arrow.int64()))), 3),
        (paying_three(reward=pd.arrays.SparseArray([3.0] * 24)), 3),
        (paying_three(state=np.int8([*range(128)] * 4)), 3),
    ]:
        assert TransitionLog.read(frame).recommend().gain == pytest.approx(gain)


def test_whole_numbers_as_numpy_saves_them(tmp_path):
    state, action = np.random.default_rng(0).integers(2, size=(2, 400))
    np.savetxt(
        tmp_path / "log.csv", np.c_[state, action, action], delimiter=",", header="state,action,reward"
    )
    assert TransitionLog.read(tmp_path / "log.csv").recommend({0: 0, 1: 0}).labelled_policy == {0: 1, 1: 1}


def test_autoreset_rows_are_named():
    episode = [(0, 1, 3.0, 1, False), (1, 1, 3.0, 2, True), (2, 1, 0.0, 0, False)]
    frame = pd.DataFrame(episode * 30, columns=["obs", "action", "reward", "next_obs", "terminated"])
    with pytest.warns(ModelWarning, match="rows 2, 5, .*autoreset"):
        TransitionLog.read(frame)
    assert TransitionLog.read(frame[frame.obs < 2]).recommend().gain == pytest.approx(3)


def test_a_workbook_with_long_durations_and_control_characters(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["state", "action", "next_state", "probability", "reward", "duration"])
    book.active.append(["on", "run", "on", 1, 90, timedelta(hours=30)])
    book.save(tmp_path / "long.xlsx")
    assert solve(SMDP.read(tmp_path / "long.xlsx")).gain == pytest.approx(3)
    labels = ["a\x07b", "a_x0007_b"]
    rows = [[state, "go", after, 1, 1] for state, after in (labels, labels[::-1])]
    write_workbook(
        tmp_path / "odd.xlsx", {"model": (["state", "action", "next_state", "probability", "reward"], rows)}
    )
    assert list(SMDP.read(tmp_path / "odd.xlsx").states) == labels


def test_a_unit_in_two_columns_is_suggested_whole():
    with pytest.raises(ModelError, match="--unit machine,part"):
        TransitionLog.read(TABLES / "two_part_unit.csv")
    log = TransitionLog.read(TABLES / "two_part_unit.csv", columns={"unit": "machine,part"})
    assert log.recommend().gain == pytest.approx(2)


def test_a_label_in_capitals_keeps_the_measures():
    with pytest.warns(ModelWarning, match="Read 'WORN' as 'worn'"):
        best = solve(SMDP.read(TABLES / "plant_measures_case.csv"))
    assert best.measures == pytest.approx({"crew": 0.054348, "up": 0.927019}, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "cause"), [("lamp.drn", "DRN format"), ("no_header.csv", "headings are missing")]
)
def test_a_refusal_names_its_cause(name, cause):
    with pytest.raises(ModelError, match=cause):
        TransitionLog.read(TABLES / name)


def test_a_damaged_parquet_file_is_refused(tmp_path):
    pytest.importorskip("pyarrow")
    paying_three().to_parquet(tmp_path / "log.parquet")
    (tmp_path / "log.parquet").write_bytes((tmp_path / "log.parquet").read_bytes()[:200])
    with pytest.raises(ModelError, match="cannot be read as parquet"):
        TransitionLog.read(tmp_path / "log.parquet")


def episodes_with(infos_of):
    """As a Minari data set gives them."""
    rng = np.random.default_rng(0)
    episodes = [
        SimpleNamespace(
            observations=rng.integers(3, size=61),
            actions=rng.integers(2, size=60),
            rewards=np.ones(60),
            terminations=np.arange(60) == 59,
            truncations=np.zeros(60, bool),
            infos=infos_of(number),
        )
        for number in range(3)
    ]
    return SimpleNamespace(iterate_episodes=lambda: episodes)


@pytest.mark.parametrize("shape", [61, (61, 1), (60, 1, 1)])
def test_infos_give_the_cost_and_take_no_other_role(shape):
    others = {name: np.full(61, 1 / 3) for name in ("prob", "count", "rate", "reward", "state")}
    log = TransitionLog.read(episodes_with(lambda _: {"cost": np.full(shape, 2.0), **others}))
    assert log.counts.sum() == 180 and log.recommend().gain == pytest.approx(0.5)


def test_episodes_that_lack_the_cost_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="1 of 3 episodes have no 'cost'"):
        log = TransitionLog.read(episodes_with(lambda number: {"cost": np.full(61, 2.0)} if number else {}))
    assert log.counts.sum() == 120 and log.recommend().gain == pytest.approx(0.5)


def test_categories_that_are_numbered_without_a_sign():
    arrow = pytest.importorskip("pyarrow")
    states = arrow.DictionaryArray.from_arrays(arrow.array([0, 1] * 5, "uint8"), ["a", "b"])
    table = arrow.table(
        {"state": states, "action": [0] * 10, "next_state": ["b", "a"] * 5, "reward": [1.0] * 10}
    )
    assert list(TransitionLog.read(table).model.states) == ["a", "b"]


def test_two_columns_that_could_be_the_unit_are_offered_together():
    rows = [
        (hour, site, asset, *[("new", "use", 7), ("worn", "swap", -3)][(hour + ord(asset)) % 2])
        for hour in range(31)
        for site in ("Leeds", "York")
        for asset in "AB"
    ]
    frame = pd.DataFrame(rows, columns=["step", "site", "asset", "status", "action", "profit"])
    with pytest.raises(ValueError, match="--unit site,asset"):
        TransitionLog.read(frame)
    assert TransitionLog.read(frame, columns={"unit": "site,asset"}).recommend().gain == pytest.approx(
        2, abs=0.05
    )
