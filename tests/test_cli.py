import re

import numpy as np
import pytest
from helpers import python

from rpofsf_gym import benchmark
from rpofsf_gym._cli import main
from rpofsf_gym._paper.experiment import run_experiment


def test_paper_prints_both_sets_of_constants_and_draws(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path / "figure.png")]) == 0
    output = capsys.readouterr().out
    assert re.search(r"rho_d +0\.\d\d +0\.74", output)
    assert re.search(r"0 with the filter, [1-9]\d* without", output)
    assert (tmp_path / "figure.png").stat().st_size > 50_000


def test_the_experiment_is_the_papers():
    experiment = run_experiment()
    assert experiment.filtered.shape == (61, 2) and experiment.plan.shape == (41, 2)
    assert experiment.filtered[0].tolist() == experiment.unfiltered[0].tolist() == [0.79, 0.7]
    assert 0.8 < abs(experiment.filtered[:, 0]).max() <= 0.85 < experiment.unfiltered[1, 0]
    assert (
        experiment.estimation_bounds[0] == 0 and (np.diff(experiment.estimation_bounds) > 0).all()
    )


def test_the_quick_benchmark_takes_further_flags(tmp_path, capsys):
    assert main(["benchmark", "--quick", "--policies", "random", "--out", str(tmp_path)]) == 0
    assert "nominal" in capsys.readouterr().out
    assert {(run.policy, run.steps) for run in benchmark.load(tmp_path).runs} == {("random", 400)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("benchmark --env Nope-v0", "registered id"),
        ("benchmark --env Pendulum-v1", "noise"),
        ("benchmark --seeds 0", "seeds: expected"),
        ("paper --seed -1", "--seed: expected"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("module", "missing", "extra"), [("plots", "matplotlib", "plot"), ("sb3", "torch", "rl")]
)
def test_a_missing_extra_gives_a_hint(tmp_path, module, missing, extra):
    code = f"import sys; sys.modules['{missing}'] = None; import rpofsf_gym.{module}"
    last_line = python("-c", code, cwd=tmp_path, check=False).stderr.splitlines()[-1]
    assert "MissingExtraError" in last_line and f'"{extra}" extra' in last_line
