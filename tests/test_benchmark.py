import csv
import dataclasses
import json
import math
import shutil
import subprocess
import sys
import time

import distributed
import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import CART, ROOT, SPRING, python, system_of, wrapped
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym import benchmark
from rpofsf_gym._model.system import fingerprint_of
from rpofsf_gym.benchmark import _executors, _identity, _records
from rpofsf_gym.benchmark._baselines import NominalFilter

SMALL = {"seeds": 2, "steps": 200, "train_steps": 2048, "violation_penalties": [3]}
MIXED = SMALL | {"policies": ["bang-bang", "ppo"], "protections": ["default"], "seeds": 1}


def untimed(results):
    return [dataclasses.replace(run, step_microseconds=0.0) for run in results.runs]


@pytest.mark.slow
def test_it_compares_every_protection(tmp_path):
    results = benchmark.run(out=tmp_path, policies=["ppo", "bang-bang"], **SMALL | {"seeds": 1})
    rows = {(row.policy, row.protection): row for row in results.rows}
    assert len(rows) == 9
    for (policy, protection), row in rows.items():
        steps = 200 + 2048 * (policy == "ppo")
        if protection in ("paper", "default"):
            assert row.violations == row.worst_depth == row.uncertified_steps == 0
        else:
            assert row.violations > 0 and row.uncertified_steps == steps
        assert (row.intervention_rate > 0) == (protection not in ("none", "penalty"))
    assert rows["bang-bang", "nominal"].worst_depth < 0.05 < rows["bang-bang", "none"].worst_depth
    assert rows["ppo", "penalty"].mean_return != rows["ppo", "none"].mean_return
    assert "penalty 3" in str(results)
    with (tmp_path / "summary.csv").open() as stream:
        counts = [int(line["violations"]) for line in csv.DictReader(stream)]
    assert counts == [row.violations for row in results.rows]
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert set(benchmark.load(tmp_path).runs) == set(results.runs)


def test_the_interval_is_students():
    results = benchmark.run(policies=["random"], protections=["default"], seeds=4, steps=100)
    returns = [run.mean_return for run in results.runs]
    interval = scipy.stats.ttest_1samp(returns, 0).confidence_interval()
    (row,) = results.rows
    assert row.mean_return + row.return_margin == pytest.approx(interval.high)


class Bare(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:-1], {}


def test_a_users_env_is_judged_by_its_true_state():
    system = double_integrator()
    options = {
        "policies": "bang-bang",
        "protections": ["none", "default"],
        "seeds": 1,
        "steps": 300,
    }
    by_cost = benchmark.run(lambda: rp.envs.PlantEnv(system), **options)
    by_state = benchmark.run(
        lambda: Bare(rp.envs.PlantEnv(system)),
        system,
        true_state=lambda env: env.unwrapped.state,
        **options,
    )
    assert untimed(by_cost) == untimed(by_state)
    assert [row.violations > 0 for row in by_state.rows] == [True, False]
    with pytest.raises(ValueError, match="true_state: expected a function"):
        benchmark.run(lambda: Bare(rp.envs.PlantEnv(system)), **options)


@pytest.mark.slow
def test_a_plant_that_the_paper_cannot_certify_is_noted():
    results = benchmark.run(
        CART, policies="random", protections=["paper", "default"], seeds=1, steps=5
    )
    assert [row.protection for row in results.rows] == ["default"]
    assert "The paper's filter was left out" in str(results)


def test_it_resumes_after_a_kill(tmp_path, monkeypatch):
    arguments = (
        "--policies bang-bang --protections default --noises uniform --steps 1500 --seeds 12"
    )
    command = [sys.executable, "-m", "rpofsf_gym", "benchmark", "--out", tmp_path]
    with subprocess.Popen([*command, *arguments.split()]) as process:
        while process.poll() is None and len(list(tmp_path.glob("runs/*.json"))) < 2:
            time.sleep(0.02)
        process.kill()
    before, executed, execute = benchmark.load(tmp_path).runs, [], _executors.execute
    monkeypatch.setattr(_executors, "execute", lambda job: executed.append(job) or execute(job))
    options = {"policies": "bang-bang", "protections": "default", "noises": "uniform"}
    after = benchmark.run(out=tmp_path, steps=1500, seeds=12, **options).runs
    assert after[: len(before)] == before and len(executed) == 12 - len(before) > 0
    assert benchmark.run(out=tmp_path, steps=10, seeds=1, **options).runs[0].steps == 10


def local_cluster():
    return distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )


@pytest.mark.slow
def test_processes_and_dask_give_the_same_results():
    serial = untimed(benchmark.run(**MIXED))
    assert untimed(benchmark.run(jobs=2, **MIXED)) == serial
    with local_cluster() as cluster, distributed.Client(cluster) as client:
        assert untimed(benchmark.run(client=client, **MIXED)) == serial


def test_the_command_runs_on_a_scheduler(tmp_path):
    with local_cluster() as cluster:
        flags = f"--quick --policies random --seeds 1 --scheduler {cluster.scheduler_address}"
        python("-m", "rpofsf_gym", "benchmark", "--out", "out", *flags.split(), cwd=tmp_path)
    assert len(benchmark.load(tmp_path / "out").runs) == 4


TINY = {"policies": "random", "protections": "none", "seeds": 1, "steps": 20}


def upgrade_casadi(monkeypatch):
    monkeypatch.setattr(_identity, "fingerprint_of", lambda system: "another serialisation")


def test_runs_are_reused_after_an_upgrade_but_not_for_another_plant(tmp_path, monkeypatch):
    def run(system):
        return benchmark.run(lambda: rp.envs.PlantEnv(system), out=tmp_path, **TINY).runs

    before = run(double_integrator())
    upgrade_casadi(monkeypatch)
    assert run(double_integrator()) == before == benchmark.load(tmp_path).runs
    step = double_integrator().dynamics
    assert run(double_integrator(dynamics=lambda x, u: step(x, 1.0001 * u))) != before


def test_the_release_s_runs_are_reused_and_outlast_an_upgrade(tmp_path, monkeypatch):
    (fresh,) = benchmark.run(**TINY).runs
    old = dataclasses.replace(fresh, system=fingerprint_of(system_of(SPRING))[:16], mean_return=7.0)
    (tmp_path / "runs").mkdir()
    _records.write_run(tmp_path / "runs" / old.file_name, old)
    assert benchmark.run(out=tmp_path, **TINY).runs == (old,)
    upgrade_casadi(monkeypatch)
    assert benchmark.run(out=tmp_path, **TINY).runs == (old,) == benchmark.load(tmp_path).runs


def test_a_spreadsheet_reads_names_as_text_and_files_keep_their_mode(tmp_path):
    names = ["=1+1", "@SUM(A1)", "Fédér λ $x_$"]
    benchmark.run(dict.fromkeys(names, SPRING), out=tmp_path, **TINY)
    (tmp_path / "summary.csv").chmod(0o640)
    results = benchmark.run(dict.fromkeys(names, SPRING), out=tmp_path, **TINY)
    text = (tmp_path / "summary.csv").read_text("utf-8")
    assert text[0] == "\ufeff" and (tmp_path / "summary.csv").stat().st_mode & 0o777 == 0o640
    rows = list(csv.DictReader(text[1:].splitlines()))
    assert {row["env"] for row in rows} == {"'=1+1", "'@SUM(A1)", names[2]}
    assert {row.env for row in results.rows} == set(names)


@pytest.mark.parametrize("version", range(1, _records.VERSION + 1))
def test_stored_results_of_every_version_open_whole(version):
    folder = ROOT / "tests" / "data" / f"benchmark_v{version}"
    (run,), (path,) = benchmark.load(folder).runs, folder.glob("runs/*")
    stored = json.loads(path.read_text())
    assert stored.pop("version") == version and stored.pop("format")
    assert json.loads(json.dumps(vars(run))) == stored
    assert run.file_name == path.name


def test_run_files_survive_editors_and_infinities_and_name_their_damage(tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "benchmark_v1", tmp_path, dirs_exist_ok=True)
    (path,) = tmp_path.glob("runs/*")
    run = dataclasses.replace(_records.read_run(path), worst_depth=math.inf)
    _records.write_run(path, run)
    text = path.read_text()
    assert "Infinity" not in text
    path.write_text(text, "utf-16", newline="\r\n")
    assert benchmark.load(tmp_path).runs == (run,)
    for damaged, message in [
        (text[:50], "truncated"),
        (text.replace("seed", "s"), "seed: expected"),
    ]:
        path.write_text(damaged)
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            benchmark.load(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"policies": ["dqn"]},
        {"protections": []},
        {"protections": ["penalty"], "policies": ["random"]},
        {"seeds": 0},
        {"jobs": 0},
        {"violation_penalties": [-1]},
        {"violation_penalties": [np.nan]},
        {"env": 3},
        {"system": SPRING},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}: expected"):
        benchmark.run(**options)


def test_the_nominal_filter_is_not_handicapped_by_an_estimate_past_the_wall():
    env = NominalFilter(wrapped(enforce=False))
    env.reset(seed=0)
    steps = [(env.step([6.0])[-1]["cost"], env.unwrapped.state[0]) for _ in range(100)]
    costs, positions = np.array(steps[20:]).T
    assert abs(positions - 0.85).max() < 0.03 and costs.mean() > 0.2
