import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import CART, ROOT, python
from PIL import Image

AGENTS = ROOT / "agents"


def rows(output):
    found = re.findall(r"^[│|] (on|off) +[│|](.*)[│|]$", output, re.MULTILINE)
    return {mode: [cell.strip() for cell in re.split("[│|]", cells)] for mode, cells in found}


def test_the_demo_shows_no_violations_against_many(tmp_path):
    table = rows(python(AGENTS / "train_ppo.py", "--steps", 2048, cwd=tmp_path).stdout)
    assert table["on"][:2] == ["2048", "0"] and table["on"][3] == "0"
    assert int(table["off"][1]) > 500
    assert (tmp_path / "runs/ppo/curves.png").stat().st_size > 10_000


@pytest.mark.slow
def test_sac_trains_on_another_env_and_is_evaluated(tmp_path):
    options = "--env", CART, "--steps", 200, "--filter", "on"
    assert rows(python(AGENTS / "train_sac.py", *options, cwd=tmp_path).stdout)["on"][1] == "0"
    options = "runs/sac/filter_on.zip", "--episodes", 1
    table = rows(python(AGENTS / "evaluate.py", *options, cwd=tmp_path).stdout)
    assert table["on"][1] == "0" and int(table["off"][1]) > 0


@pytest.mark.slow
def test_agents_among_hazards_are_animated_side_by_side(tmp_path):
    options = "--env", "rpofsf/Navigation-v0", "--steps", 64, "--out", "runs"
    assert rows(python(AGENTS / "train_ppo.py", *options, cwd=tmp_path).stdout)["on"][1] == "0"
    python(AGENTS / "animate.py", "runs", "--episodes", 2, "--steps", 3, cwd=tmp_path)
    with Image.open(tmp_path / "runs/agents.gif") as animation:
        left, right = np.hsplit(np.asarray(animation.convert("RGB")), 2)
        assert animation.n_frames == 6 and left.std() > 10 and (left != right).any()


@pytest.mark.slow
def test_an_interrupt_leaves_a_usable_checkpoint(tmp_path):
    with subprocess.Popen(
        [sys.executable, AGENTS / "train_ppo.py", "--steps", "10000000"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert "Training" in process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == "Interrupted.\n"
        finally:
            process.kill()
    assert process.returncode == 130
    options = "runs/ppo/filter_on.zip", "--episodes", 1
    assert rows(python(AGENTS / "evaluate.py", *options, cwd=tmp_path).stdout)["on"][1] == "0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["train_ppo.py", "--env", "Nope-v0"], "registered id"), (["evaluate.py", "a.zip"], "a.json")],
)
def test_bad_input_gets_one_line(tmp_path, arguments, message):
    result = python(AGENTS / arguments[0], *arguments[1:], cwd=tmp_path, check=False)
    assert result.returncode == 1 and message in result.stderr and result.stderr.count("\n") == 1
