"""Tables that are easy to misread: each gives the clean file's result, or a message that names the cause."""

import gzip
import json
import re
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
PLANT = 85.8436853


@pytest.fixture
def solve(run):
    shutil.copytree(ROOT / "tests" / "data" / "tables", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)

    def command(line, code=0):
        result = run("solve", *line.split(), "--resamples", 0, "--json")
        assert result.code == code, result.err
        return result.err if code else json.loads(result.out)

    return command


@pytest.mark.parametrize(
    ("line", "gain"),
    [
        ("episodes.csv", 5),
        ("episodes.csv --done none", 5),
        ("episodes_unmarked.csv", 5),
        ("panel.csv --reward expense --minimize", 2),
        ("hours_with_unit.csv", PLANT),
        ("hours_with_unit.csv --time-unit day", 24 * PLANT),
        ("cost_is_money.csv --cost hours", 99.78678),
        ("dot_thousands.tsv --decimal ,", PLANT),
        ("vulgar_fraction.csv", 87.3182),
        ("count_named_n.csv", PLANT),
        ("id_headings.csv", 1),
        ("short_headings.csv", 1),
        ("split_transitions.csv --rewards split_rewards.csv", 2.5),
        # A cycle spends 1/0.6 up, then 1/4 worn (5 times in 6) or 2 down.
        ("rates.csv --reward reward", (100 - 10 * 5 / 6 - 50 / 6) / (1 / 0.6 + 5 / 24 + 2 / 6)),
        ("rates.csv --reward-rate reward", (100 / 0.6 - 10 * 5 / 24 - 100 / 6) / (1 / 0.6 + 5 / 24 + 2 / 6)),
    ],
)
def test_the_right_gain(solve, line, gain):
    assert solve(line)["gain"] == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cost_is_money.csv", "'cost' and 'hours' could each be the cost"),
        ("dot_thousands.tsv", "row 20: '-1.500' may have decimals or thousands"),
        ("unquoted_thousands.csv", "row 20: .*'-1,500' is one number"),
        ("stray_quotes.csv", "row 3: A quotation mark opens here and closes only in row 21"),
        ("rates.csv", "a lump, .* or a rate"),
        ("two_models.csv", "'idoutcome' holds two models"),
        ("split_transitions.csv", "--rewards"),
        ("split_transitions.csv --rewards plant.csv", "no state 'good'"),
        ("tiny.mdp", "Cassandra's .* not read"),
        ("tiny.tra", r"\.tra format .* not read"),
        ("plant.csv --encoding klingon", "no encoding 'klingon'"),
        ("plant.csv --max-gap 3", "applies to a log"),
        ("plant_export.csv --bins state", "--bins takes"),
        ("plant_export.csv --time-unit fortnight", "time unit is one of"),
        ("plant_export.csv --max-gap long", "positive duration"),
        ("plant_export.csv --timezone Atlantis", "no time zone"),
    ],
)
def test_the_cause_is_named(solve, line, message):
    assert re.search(message, solve(line, 2))


@pytest.mark.parametrize("name", ["clock_newest_first.csv", "clock_with_tie.csv"])
def test_a_running_clock_gives_the_durations(solve, name):
    table = pd.read_csv(name).sort_values("time", kind="stable")
    table.assign(duration=table.pop("time").diff()).dropna().to_csv("clean.csv", index=False)
    result = solve(name)
    assert result["gain"] == pytest.approx(solve("clean.csv")["gain"])
    assert not [note for note in result["notes"] if "gaps" in note]


def test_advice_does_not_rest_on_a_mistyped_row(solve):
    result = solve("mistyped_action.csv")
    assert result["policy"]["good"] == "run fsat" and "good" in result["log"]["optimum_thin_in"]
    assert result["advice"]["policy"]["good"] == "run"
    assert "row 2: Is 'run fsat' a slip for 'run fast'?" in result["notes"][0]


def test_an_encoding_is_noted_or_named(solve):
    assert "--encoding" in solve("cp1251.csv")["notes"][0]
    result = solve("cp1251.csv --encoding cp1251")
    assert next(iter(result["policy"])).encode("cp1251") in Path("cp1251.csv").read_bytes()
    assert result["notes"] == []


def test_gzip(solve):
    packed = gzip.compress(Path("plant.csv").read_bytes())
    Path("plant.csv.gz").write_bytes(packed)
    assert solve("plant.csv.gz")["gain"] == pytest.approx(PLANT)
    Path("plant.csv.gz").write_bytes(packed[:-20])
    assert "damaged or incomplete" in solve("plant.csv.gz", 2)


def test_rewards_on_a_second_sheet(solve):
    with pd.ExcelWriter("split.xlsx") as book:
        for name in ("rewards", "transitions"):
            pd.read_csv(f"split_{name}.csv").to_excel(book, sheet_name=name, index=False)
    assert solve("split.xlsx")["gain"] == solve("split.xlsx --rewards rewards")["gain"] == pytest.approx(2.5)
    rewards = pd.read_csv("split_rewards.csv")
    for wrong, message in [(rewards[:2], "row 5: .* no reward"), (rewards.iloc[[0, 1, 2, 2]], "rows 4, 5: ")]:
        wrong.to_csv("wrong.csv", index=False)
        assert re.search(message, solve("split_transitions.csv --rewards wrong.csv", 2))


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [("C3", "#N/A", "cell C3 holds the spreadsheet error #N/A"), ("GS1", "duration", "cell GS1 is past the")],
)
def test_a_workbook_is_refused_with_the_cell(solve, cell, value, message):
    pd.read_csv("plant.csv").drop(columns="duration").to_excel("plant.xlsx", index=False)
    book = openpyxl.load_workbook("plant.xlsx")
    book.active[cell] = value
    book.save("plant.xlsx")
    assert message in solve("plant.xlsx", 2)


def test_escape_codes_never_reach_the_terminal(run):
    Path("m.csv").write_text("state,action,next_state,probability,reward\n\x1b[2Jx,\x1b[2Jgo,\x1b[2Jx,1,1\n")
    Path("bad.csv").write_text("state,action,\x1b[2Jthen,probability\nx,go,x,1\n")
    for arguments in (["train", "m.csv", "--steps", 100], ["solve", "m.csv"], ["solve", "bad.csv"]):
        result = run(*arguments)
        assert "\x1b" not in result.out + result.err and r"\x1b[2J" in result.out + result.err


def test_the_report_on_a_log_leads_with_advice(solve, run):
    assert "Best gain" not in run("solve", "plant_export.csv").out
    report = run("solve", "plant_export.csv", "--resamples", 20, "--verbose").out
    assert report.index("Read as:") < report.index("Advice: change") < report.index("Best gain")
    assert "Not used: 'operator'" in report and "reward per hour" in report and "THIN" in report


def test_a_policy_may_name_what_the_log_never_saw(solve):
    Path("today.csv").write_text("state,action\nworn,run\nflooded,replace\nbroken,service\n")
    result = solve("plant_log.csv --policy today.csv --out best.csv")
    assert "never saw state 'flooded'" in result["notes"][0] and "'service' in 'broken'" in result["notes"][1]
    assert result["advice"]["policy"]["flooded"] == "replace"
    written = pd.read_csv("best.csv", index_col="state")
    assert written.loc["worn", ["current_action", "advised_action", "version"]].tolist() == [
        "run",
        "service",
        1,
    ]


def test_advice_stands_where_the_estimate_has_no_one_optimum(solve):
    Path("log.csv").write_text("s,a,next,r\n" + "new,idle,new,9\nnew,use,old,0\n" + "old,use,old,1\n" * 50)
    result = solve("log.csv")
    assert result["gain"] is None and "no one optimum" in result["notes"][-1]
    assert result["advice"]["policy"]["old"] == "use"


def test_states_of_several_columns_keep_their_names(solve):
    rows = [(wear, kind, act) for wear in (0, 1) for kind in ("nut", "=bolt") for act in ("run", "fix")] * 3
    pd.DataFrame(rows, columns=["wear", "kind", "action"]).assign(reward=1).to_csv("log.csv", index=False)
    result = solve("log.csv --state wear,kind --out best.csv")
    assert result["variables"] == {"wear": [0, 0, 1, 1], "kind": ["nut", "=bolt"] * 2}
    assert pd.read_csv("best.csv")["kind"].tolist() == ["nut", "'=bolt"] * 2
    assert solve("log.csv --state wear,kind --policy best.csv")["current"]["differs_in"] == []


def test_a_process_in_a_module(solve):
    Path("shop_of_mine.py").write_text(
        "from typing import NamedTuple\nfrom nudge_gym import Process\n"
        "class Shop(NamedTuple):\n    stock: int\n    late: bool\n"
        "def make(price=3):\n"
        "    step = lambda s, a: [(1, Shop(1 - s.stock, False), price * s.stock, 1)]\n"
        "    return Process(Shop(0, False), lambda s: ['go'], step)\n"
    )
    result = solve("shop_of_mine:make --set price=5")
    assert result["gain"] == pytest.approx(2.5) and result["variables"]["stock"] == [0, 1]
