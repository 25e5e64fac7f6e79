import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from known_tasks import CASES, DATA, case_model, regret

from nudge_gym import SMDP, RivalAgent, compare
from nudge_gym.experiments.comparison import runs
from nudge_gym.experiments.comparison.report import bootstrap
from nudge_gym.experiments.comparison.runs import open_store

SMALL = ["compare", "Maintenance-v0", "--method=nudging", "--method=rvi-q", "--steps=3000", "--seeds=3"]


def results(folder="nudge-gym-compare"):
    return pd.read_csv(Path(folder, "results.csv"))


def test_a_row_can_be_remade_from_its_settings_and_seed(run):
    ranking = json.loads(run(*SMALL, "--jobs=1", "--json").out)["ranking"]
    table, env = results(), gym.make("Maintenance-v0")
    final = table[(table.samples == 3000) & (table.tuned_for != "gain_error")]
    means = final.groupby("method").regret.mean().sort_values()
    assert [each["method"] for each in ranking] == list(means.index)
    assert [each["regret"] for each in ranking] == pytest.approx(list(means))
    assert set(table.seed) == {0, 1, 2} and table.samples.nunique() == 7
    for row in table[table.method == "rvi-q"].iloc[::5].itertuples():
        agent = RivalAgent(env, "rvi-q", seed=row.seed, **json.loads(row.settings)).learn(row.samples)
        assert (row.gain, row.regret) == pytest.approx((agent.gain, regret(env, agent.policy)), abs=1e-9)


def test_tuning_uses_other_seeds_and_keeps_the_users_settings(run, monkeypatch):
    jobs, real = [], runs._run
    monkeypatch.setattr(runs, "_run", lambda job: jobs.append(job) or real(job))
    run("compare", "Maintenance-v0", "--method=rvi-q(epsilon=0.3)", "--steps=3000", "--seeds=2", "--jobs=1")
    tried = [job for job in jobs if job.seed not in set(results().seed)]
    assert len({json.dumps(job.settings) for job in tried}) > 5
    assert {job.settings["epsilon"] for job in jobs} == {0.3}


def test_finished_runs_are_reused_only_for_the_same_settings(run):
    def made(*more):
        return run(
            "compare", "task.npz", "--method=nudging", "--seeds=2", "--jobs=1", "--steps=999", *more
        ).err

    case_model("howard_toymaker").save("task.npz")
    assert "2 runs made, 0 kept" in made()
    assert "1 runs made, 2 kept" in made("--seeds=3")
    assert "2 runs made, 0 kept" in made("--steps=998")
    assert "2 runs made, 0 kept" in made("--set=reward_noise=1.0")
    case_model("gosavi_smdp").save("task.npz")
    assert "2 runs made, 0 kept" in made()


def test_the_number_of_workers_changes_nothing(run):
    run(*SMALL, "--jobs=1", "--out=one")
    run(*SMALL, "--jobs=2", "--out=two")
    assert Path("one/results.csv").read_bytes() == Path("two/results.csv").read_bytes()


def test_a_dask_cluster_gives_the_same_table(run):
    distributed = pytest.importorskip("distributed")
    sweep = [*SMALL, "Queue-v0", "RiverSwim-v0", "--tuning-seeds=1"]
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run(*sweep, f"--scheduler={cluster.scheduler_address}", "--out=cluster").code == 0
        assert cluster.scheduler.n_tasks > 1
    run(*sweep, "--jobs=1", "--out=here")
    assert Path("cluster/results.csv").read_bytes() == Path("here/results.csv").read_bytes()


def stored(path):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as connection:
        return connection.execute("SELECT count(*) FROM runs").fetchone()[0]
    return 0


def test_a_sweep_killed_halfway_resumes_to_the_same_table(run):
    sweep = [
        "compare",
        "Queue-v0",
        "--method=rvi-q",
        "--steps=1e6",
        "--seeds=20",
        "--tuning-seeds=0",
        "--jobs=1",
    ]
    with subprocess.Popen([sys.executable, "-m", "nudge_gym", *sweep, "--out=killed"]) as process:
        while stored("killed/runs.sqlite") < 8 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not Path("killed/results.csv").exists()
    assert int(re.search(r"(\d+) kept", run(*sweep, "--out=killed").err)[1]) >= 8
    run(*sweep, "--out=whole")
    assert Path("killed/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()


def test_one_failing_run_loses_no_other_and_is_tried_again(run, monkeypatch):
    real = runs._run
    with monkeypatch.context() as patch:
        patch.setattr(
            runs, "_run", lambda job: 1 / 0 if (job.method.name, job.seed) == ("nudging", 1) else real(job)
        )
        code, _, err = run(*SMALL, "--jobs=1")
    assert code == 1 and "1 run(s) failed" in err
    assert set(results().query("method == 'nudging'").seed) == {0, 2}
    assert "ZeroDivisionError" in Path("nudge-gym-compare/report.html").read_text(encoding="utf-8")
    assert "1 runs made" in run(*SMALL, "--jobs=1").err


def test_a_task_with_no_model_is_scored_by_simulation(run):
    run("compare", "known_tasks:Foreign-v0", "--method=nudging", "--steps=3000", "--seeds=2", "--jobs=1")
    final = results().query("samples == 3000")
    assert set(final.scored_by) == {"simulation"}
    assert (final.policy_gain_low < final.policy_gain_high).all()
    assert list(final.policy_gain) == pytest.approx([CASES["howard_taxicab"]["gain"]] * 2, rel=0.02)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such file name")
def test_the_report_stands_alone_and_keeps_names_as_text(run):
    case_model("two_loop").save("=<b>$x^$.npz")
    assert (
        run(
            "compare",
            "=<b>$x^$.npz",
            "--method=all",
            "--steps=500",
            "--tuning-seeds=0",
            "--seeds=1",
            "--jobs=1",
        ).code
        == 0
    )
    page = Path("nudge-gym-compare/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and "=&lt;b&gt;" in page
    assert page.count("src=") == page.count('src="data:') == 1 and "://" not in page
    assert not results().task.str.startswith("=").any()


def test_a_store_of_format_1_opens_whole(tmp_path):
    with open_store(shutil.copy(DATA / "runs_v1.sqlite", tmp_path)) as store:
        assert store.get("key") == [{"samples": 10, "gain": 2.5}]


def test_a_damaged_store_is_reported_and_left_alone(run):
    Path("out").mkdir()
    Path("out/runs.sqlite").write_bytes(b"my notes" * 99)
    code, _, err = run(*SMALL, "--out=out")
    assert code == 2 and "runs.sqlite" in err and Path("out/runs.sqlite").read_bytes() == b"my notes" * 99


def test_the_bootstrap_interval_matches_the_normal_one():
    mean, low, high = bootstrap([0, 1] * 200)
    assert (low, mean, high) == pytest.approx((0.5 - 1.96 * 0.025, 0.5, 0.5 + 1.96 * 0.025), abs=0.006)


def test_accumulated_regret_is_the_reward_lost_while_learning(run):
    # One state, whose actions pay 2 and 0 for a cost of 2. Acting at random loses 1 a step.
    SMDP.from_arrays([[[1], [1]]], [[2, 0]], [[2, 2]]).save("two.npz")
    run(
        "compare",
        "two.npz",
        "--method=rvi-q(epsilon=1.0)",
        "--method=rvi-q",
        "--steps=4000",
        "--online",
        "--jobs=1",
    )
    final = results().query("samples == 4000").groupby("method").accumulated_regret.mean()
    assert final["rvi-q(epsilon=1.0)"] == pytest.approx(4000, rel=0.02)
    assert final["rvi-q"] == pytest.approx(0.02 * 4000, rel=0.2)  # Tuning found the least ε of its grid.


def test_a_method_that_counts_its_visits_is_charged_no_luck():
    # The worse action loses 2 each time, under noise that would hide hundreds of such steps.
    model = SMDP.from_arrays([[[1], [1]]], [[2, 0]], [[2, 2]])
    env = gym.make("TabularSMDP-v0", model=model, reward_noise=10.0)
    methods = ["nudging-online", "psrl"]
    table = compare(env, methods, steps=3000, seeds=3, tuning_seeds=0, checkpoints=1, jobs=1)
    for row in table.itertuples():
        visits = RivalAgent(env, row.method, seed=row.seed).learn(3000).run.pair_visits
        assert row.accumulated_regret == pytest.approx(2 * visits[0, 1])
