import json
from pathlib import Path

import gymnasium as gym
import pytest
from known_tasks import ACCESS_CONTROL_GAIN, CASES, case_model, regret
from matplotlib.image import imread

from nudge_gym import solve


def test_the_main_job_answers_first_and_prints_a_readable_policy(run):
    code, out, err = run("train", "AccessControl-v0", "--plot", "search.png")
    assert code == 0 and "Learning" in err
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert lines[0] == "AccessControl-v0: 41 states and 2 actions" and "the gain is 3.2" in lines[1]
    assert lines[2].startswith("With 95% confidence") and "Phases" not in out
    assert "value found" in run("train", "AccessControl-v0", "--steps=9999", "--verbose").out
    assert "1 free accept reject reject reject" in lines
    assert lines[3].startswith("Exact optimum 3.28046.")
    assert imread("search.png").std() > 0.05


def test_json_is_one_object_that_agrees_with_the_exact_answer(run):
    result = json.loads(run("train", "nudge_gym:AccessControl-v0", "--steps", "2e5", "--json").out)
    assert result["interval"][0] < ACCESS_CONTROL_GAIN < result["interval"][1]
    lost = regret(gym.make("AccessControl-v0"), result["policy"])
    assert result["policy_gain"] == pytest.approx(ACCESS_CONTROL_GAIN * (1 - lost), abs=1e-9)


def test_parameters_and_files_choose_the_task(run):
    book = "--set same_step_release=true --set priority_odds=[.25,.25,.25,.25] --set force_top_priority=false"
    result = json.loads(run("train", "AccessControl-v0", *book.split(), "--steps=9999", "--json").out)
    assert result["optimal_gain"] == pytest.approx(2.747641950572, abs=1e-9)
    case_model("gosavi_smdp").save("model.npz")
    result = json.loads(run("train", "model.npz", "--inner=gauss-seidel", "--json").out)
    assert result["gain"] == pytest.approx(CASES["gosavi_smdp"]["gain"], abs=1e-9)


def test_minimising_reports_the_users_own_sign(run):
    Path("bills.csv").write_text(
        "state,action,next_state,probability,reward,duration\na,x,a,1,6,2\na,y,a,1,4,1\n"
    )
    result = json.loads(run("train", "bills.csv", "--minimize", "--steps=2000", "--json").out)
    assert [result["gain"], result["optimal_gain"], *result["interval"]] == pytest.approx([3] * 4)


def test_a_foreign_task_with_a_declared_cost(run):
    task = "FrozenLake-v1(is_slippery=False)"
    result = json.loads(run("train", task, "--cost=2", "--steps=5000", "--json").out)
    assert (result["gain"], result["optimal_gain"]) == (pytest.approx(1 / 12), None)


def test_resuming_gives_the_same_result_as_one_run(run):
    run("train", "Queue-v0", "--steps=10000", "--save=agent.zip")
    resumed = run("train", "Queue-v0", "--steps=30000", "--resume=agent.zip", "--json")
    assert resumed.out == run("train", "Queue-v0", "--steps=30000", "--json").out


@pytest.mark.parametrize("options", ["--steps=1", "--inner=jacobi", "--inner=q-learning --rule=minmax"])
def test_a_plot_of_a_negative_gain_or_of_next_to_nothing(run, options):
    assert run("train", "Inventory-v0", *options.split(), "--plot=search.svg").code == 0
    assert "<svg" in Path("search.svg").read_text()


def test_list_names_tasks_that_exist(run):
    listed = json.loads(run("list", "--json").out)
    assert all(gym.spec(name) and about for name, about in listed["tasks"].items())
    assert "differential-q" in run("list").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("train AccessContrl-v0", "AccessControl"),
        ("train missing.csv", "missing.csv"),
        ("train no_such_module:Task-v0", "no_such_module"),
        ("train Queue-v0 --set colour=red", "Unknown parameter"),
        ("train Queue-v0 --set capacity", "NAME=VALUE"),
        ("train Queue-v0 --steps many", "--steps"),
        ("train Queue-v0 --inner magic", "Unknown learner"),
        ("train Queue-v0 --plot search.doc", ".png"),
        ("train Queue-v0 --save nowhere/agent.zip", "no folder"),
        ("train Queue-v0 --save s.png --plot s.png", "would overwrite the file of --save"),
        ("train Queue-v0 --export policy.txt", "must end in .py"),
        ("train Queue-v0 --at-most away=1", "no measure 'away'"),
        ("train Queue-v0 --recurrent-state 999", "999"),
        ("train FrozenLake-v1", "--cost 1"),
        ("train Pendulum-v1 --cost 1 --method planner", "discrete"),
        ("compare Queue-v0 --method magic", "Unknown method"),
        ("compare Queue-v0 --method smart(speed=1)", "no setting"),
        ("compare FrozenLake-v1", "--cost 1"),
        ("reproduce t3", "Unknown experiment"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(run, arguments, cause):
    code, out, err = run(*arguments.split())
    assert (code, out, err.count("Error:")) == (2, "", 1)
    assert cause in err.partition("Error:")[2] and "Traceback" not in err


@pytest.mark.parametrize("other", ["--set=capacity=6 --set=fee=9.0", "--minimize"])
def test_resuming_on_another_task_is_refused(run, other):
    run("train", "Queue-v0", "--steps=2000", "--save=agent.zip")
    code, _, err = run("train", "Queue-v0", "--resume=agent.zip", *other.split())
    assert code == 2 and "another task" in err


def test_a_save_never_replaces_a_file_of_another_kind(run):
    case_model("two_loop").save("in.npz")
    before = Path("in.npz").read_bytes()
    assert run("train", "in.npz", "--save=in.npz").code == 2 and Path("in.npz").read_bytes() == before


def test_a_structured_task_says_which_learner_ran(run):
    out = " ".join(run("train", "LostSales-v0", "--steps=20000", "--verbose").out.split())
    assert (
        "network was chosen" in out and "rule for ρ was dinkelbach" in out and "Exact optimum -4.395" in out
    )


def test_a_specs_own_wrappers_count(run):
    halve = gym.wrappers.TransformReward(gym.make("Maintenance-v0"), lambda reward: reward / 2)
    spec = halve.spec
    gym.register("HalvedMaintenance-v0", spec.entry_point, additional_wrappers=spec.additional_wrappers)
    try:
        found = json.loads(run("train", "HalvedMaintenance-v0", "--steps", "3e4", "--json").out)
    finally:
        del gym.registry["HalvedMaintenance-v0"]
    assert found["optimal_gain"] is None  # The model does not describe the wrapped task.
    assert found["gain"] == pytest.approx(solve(halve.unwrapped.model).gain / 2, rel=0.05)
