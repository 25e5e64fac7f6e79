import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest

from nudge_gym import SMDP

ROOT = Path(__file__).parents[2]
HEADER = "state,action,next_state,probability,reward,cost\n"
BEST = {"good": "run", "worn": "service", "poor": "service", "broken": "replace"}
PLANT = SMDP.read(ROOT / "examples" / "plant.csv")
GAIN = oracle.precise_gain(PLANT)


@pytest.fixture
def run(run):
    """Runs a command line in a folder that holds the examples. Returns its JSON, or what it printed."""
    for example in (ROOT / "examples").glob("plant*.csv"):
        shutil.copy(example, ".")

    def command(line, code=0):
        result = run(*line.split())
        assert result.code == code, result.err
        return json.loads(result.out) if "--json" in line and not code else result

    return command


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def gain_of(policy):
    return oracle.policy_gain(PLANT, [PLANT.actions.index(policy[state]) for state in PLANT.states])


def test_the_report_speaks_in_the_users_labels(run):
    run("solve plant.csv")  # With nothing compiled yet, the first run says so.
    printed = run("solve plant.csv")
    assert printed.err == ""
    assert f"Best gain: {GAIN:.10g}" in printed.out
    low, high = json.loads("[" + printed.out.split("[")[1].split("]")[0] + "]")
    assert low <= GAIN <= high < low + 1e-8
    rows = [line.split()[:2] for line in printed.out.splitlines()]
    assert all(list(choice) in rows for choice in BEST.items())


@pytest.mark.parametrize(
    "method", ["auto", "nudging", "policy-iteration", "value-iteration", "linear-program"]
)
def test_json(run, method):
    result = run(f"solve plant.csv --json --method {method}")
    assert result["policy"] == BEST and result["gain"] == pytest.approx(GAIN) == gain_of(BEST)
    assert result["interval"][0] <= GAIN <= result["interval"][1]
    assert sum(result["time_share"].values()) == pytest.approx(1) and result["time_share"]["poor"] == 0
    # One slip on every visit to `worn` costs its loss that many times.
    slipping = BEST | {"worn": "run"}
    chosen = np.arange(4), [PLANT.actions.index(slipping[state]) for state in PLANT.states]
    visits = oracle.stationary(oracle.dense(PLANT)[chosen])
    lost = result["loss"]["worn"]["run"] * visits[1] / (visits @ PLANT.cost[chosen])
    assert lost == pytest.approx(GAIN - gain_of(slipping))


def test_expenses_are_minimised(run):
    table = pd.read_csv("plant.csv")
    table.assign(cost=-table.pop("reward")).to_csv("bills.csv", index=False)
    assert "--reward cost --minimize" in run("solve bills.csv", 2).err
    result = run("solve bills.csv --reward cost --minimize --policy plant_today.csv --json")
    assert result["policy"] == BEST and result["gain"] == pytest.approx(-GAIN)
    assert result["current"]["shortfall"] == pytest.approx(result["current"]["gain"] + GAIN) != 0


@pytest.mark.parametrize(
    "text",
    [
        "state,action\ngood,run\nworn,run\npoor,service\nbroken,repair\n",
        "\ufeffToday\n\nAction;Who; State\nRUN;me;Good\nrun.;;worn\nservice;;poor\n\nrepair;;broken\n",
        '{"good": "run", "worn": "run", "poor": "service", "broken": "repair"}',
    ],
)
def test_the_policy_in_use_is_scored(run, text):
    name = "today.json" if text[0] == "{" else "today.csv"
    write(name, text)
    own = gain_of(BEST | {"worn": "run", "broken": "repair"})
    assert run(f"solve plant.csv --policy {name} --json")["current"] == {
        "gain": pytest.approx(own),
        "shortfall": pytest.approx(GAIN - own),
        "differs_in": ["worn", "broken"],
    }
    assert f"({1 - own / GAIN:.2%})" in run(f"solve plant.csv --policy {name}").out


def test_the_policy_may_be_a_sheet_beside_the_model(run):
    with pd.ExcelWriter("plant.xlsx") as book:
        for name in ("plant", "plant_today"):
            pd.read_csv(f"{name}.csv").to_excel(book, sheet_name=name, index=False)
    score = run("solve plant.xlsx --policy plant.xlsx --json")["current"]
    assert score["gain"] == pytest.approx(gain_of(BEST | {"worn": "run", "broken": "repair"}))


def test_a_policy_that_splits_the_states_is_scored_by_class(run):
    write("m.csv", HEADER + "x,stay,x,1,1,1\nx,go,y,1,0,1\ny,stay,y,1,3,1\ny,go,x,1,0,1\n")
    write("p.csv", "state,action\nx,stay\ny,stay\n")
    score = run("solve m.csv --policy p.csv --json")["current"]
    assert score["gain"] is None
    assert [(part["states"], part["shortfall"]) for part in score["classes"]] == [(["x"], 2), (["y"], 0)]
    assert "depends on which of 2 classes" in run("solve m.csv --policy p.csv").out


def test_out_writes_what_json_prints(run):
    result = run("solve plant.csv --json --out best.json")
    assert json.loads(Path("best.json").read_text()) == result
    run("solve plant.csv --out best.csv")
    table = pd.read_csv("best.csv", index_col="state")
    assert table["action"].to_dict() == BEST and table["gain"].tolist() == pytest.approx([GAIN] * 4)
    assert table["time_share"].to_dict() == pytest.approx(result["time_share"])
    assert table["loss: run"].dropna().to_dict() == pytest.approx(
        {state: losses["run"] for state, losses in result["loss"].items() if "run" in losses}
    )


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_results_of_version_one_open_as_policies(run, suffix):
    shutil.copy(ROOT / "tests" / "data" / f"model_solution_v1.{suffix}", f"old.{suffix}")
    assert "as good as the best" in run(f"solve plant.csv --policy old.{suffix}").out


def test_labels_stay_text(run):
    labels = ["=1+1", "+SUM(A1)", "-x", "@cmd", "[red]x[/red]", 'a,"b"', "\x1b[2Jé", "007", "''=2"]
    with open("m.csv", "w", newline="", encoding="utf-8") as file:
        rows = ([a, a, b, 1, 1, 1] for a, b in itertools.pairwise([*labels, labels[0]]))
        csv.writer(file).writerows([HEADER.strip().split(","), *rows])
    report = run("solve m.csv --out best.csv").out
    assert "[red]x[/red]" in report and "\x1b" not in report
    with open("best.csv", newline="", encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
    assert "'=1+1" in cells and "007" in cells
    assert not [cell for cell in cells if isinstance(cell, str) and cell.startswith(tuple("=+-@"))]
    result = run("solve m.csv --policy best.csv --json")
    assert list(result["policy"])[:-1] == labels[:-1] and result["current"]["differs_in"] == []


def test_a_log(run):
    result, table = run("solve plant_log.csv --json --min-count 20"), pd.read_csv("plant_log.csv")
    low, high = result["log"]["bootstrap_interval"]
    assert low < GAIN < high < 1.2 * low and result["log"]["steps"] == len(table)
    counts = table.value_counts(["state", "action"])
    thin = {(pair["state"], pair["action"]): pair["count"] for pair in result["log"]["thin"]}
    assert thin == counts[counts < 20].to_dict() != {}
    _, report, said = run("solve plant_log.csv --resamples 20 --verbose")
    assert said == ""
    assert "95% bootstrap interval" in report and "Too little data" in report
    assert run("solve plant_log.csv --json --resamples 0")["log"]["bootstrap_interval"] is None


def test_notes_go_to_standard_error_and_into_the_json(run):
    write("m.csv", HEADER + "x,go,x,0.33,1,1\n" * 3)
    assert run("solve m.csv").err.startswith("Note: Rounded probabilities")
    assert len(run("solve m.csv --json")["notes"]) == 1


def test_stopping_early_is_not_called_the_best(run):
    printed = run("solve plant.csv --method value-iteration --max-iterations 2")
    assert "Estimated gain" in printed.out and "only proved to lie in" in printed.err


def test_environments(run):
    assert run("solve AccessControl-v0 --json")["gain"] == pytest.approx(3.2804589695814967)
    assert run("solve FrozenLake-v1 --set is_slippery=false --json")["gain"] == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        ("none.csv", "", "There is no file none.csv"),
        ("Nothing-v0", "", "nudge-gym list"),
        ("CartPole-v1", "", "does not give its model"),
        ("AccessControl-v0 --sheet May", "", "need a file"),
        ("f.csv --json", HEADER + "x,go,x,0.5,1,1\n", "f.csv, row 2: The probabilities"),
        ("f.csv", HEADER + "x,go,x,1,1,1\ny,go,y,1,2,1\n", "{y} with gain 2; {x} with gain 1"),
        ("plant.csv --method guess", "", "Unknown method"),
        ("plant.csv --tolerance 0", "", "tolerance must be"),
        ("plant.csv --set size=3", "", "not of a file"),
        ("plant.csv --cost hours", "", "no column 'hours'"),
        ("plant.csv --out best.pdf", "", "must end in .csv, .json, .xlsx or .html"),
        ("plant.csv --out none/best.csv", "", "no folder none"),
        ("plant.csv --out ./plant.csv", "", "would overwrite the input"),
        ("plant.csv --policy none.csv", "", "There is no file none.csv"),
        ("plant.csv --policy none.json", "", "none.json"),
        ("plant.csv --policy f.csv", "state,action\nfine,run\n", "row 2: The model has no state 'fine'"),
        ("plant.csv --policy f.csv", "state,action\ngood,repair\n", "only 'run', 'run fast'"),
        ("plant.csv --policy f.csv", "state,action\ngood,run\n", "no action for state 'worn', 'poor'"),
        (
            "plant.csv --policy f.csv",
            "state,action\ngood,run\ngood,run fast\n",
            "row 3: State 'good' already",
        ),
        ("plant.csv --policy f.json", "{", "not JSON"),
        ("plant.csv --policy f.json", "[0, 1]", "Expected an object"),
        ("plant.csv --policy f.json", '{"version": 2, "policy": {}}', "version 2"),
        ("plant_log.csv --resamples 3", "", "at least 20"),
    ],
)
def test_a_mistake_exits_with_two_and_one_message(run, arguments, text, message):
    write("f.csv", text)
    write("f.json", text)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = run(f"solve {arguments}", 2)
    assert printed.out == "" and printed.err.count("\n") == 1 and message in printed.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture(params=["csv", "tsv", "xlsx", "npz", "log", "mapped"])
def same_plant(request, run):
    """The plant as each kind of file, with the flags that it needs."""
    table = pd.read_csv("plant.csv")
    table.to_csv("plant.tsv", sep="\t", decimal=",", index=False, encoding="utf-16")
    table.to_excel("plant.xlsx", index=False)
    PLANT.save("plant.npz")
    table.assign(count=(table["probability"] * 100).round()).drop(columns="probability").to_csv("plant.log")
    table.assign(bill=-table.pop("reward")).rename(columns={"duration": "hours"}).to_csv("plant.mapped")
    return f"plant.{request.param}" + " --reward bill --cost hours --minimize" * (request.param == "mapped")


def test_every_command_takes_the_same_files(run, same_plant):
    gain = -GAIN if "--minimize" in same_plant else GAIN
    assert run(f"solve {same_plant} --resamples 0 --json")["gain"] == pytest.approx(gain)
    assert run(f"train {same_plant} --steps 2e4 --json")["gain"] == pytest.approx(gain, rel=0.05)
    result = run(
        f"compare {same_plant} --method r-learning --steps 2e3 --seeds 1 --tuning-seeds 0 --jobs 1 --json"
    )
    assert result["failures"] == [] and len(result["ranking"]) == 1
