"""The README, the manual and the notebooks run, and cover the public names."""

import inspect
import re
import shlex

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import ROOT
from snippets import run_page

import rpofsf_gym as rp
from rpofsf_gym._cli import _parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def name(path):
    return path.name


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)["rp"] is rp
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_paths_and_commands_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"\b(?:agents|benchmarks|tests|notebooks)/\w+\.\w+", text):
        assert (ROOT / path).exists(), path
    for path in re.findall(r"`(_[\w/]+(?:\.py|/))`", text):
        assert (ROOT / "rpofsf_gym" / path).exists(), path
    for command in re.findall(r"^rpofsf (.*)", text.replace("\\\n", ""), re.MULTILINE):
        assert _parser().parse_args(shlex.split(command, comments=True))


def test_each_obligation_names_a_function_and_a_test_that_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    rows = re.findall(r"`(\S+): (\w+)` \| `(\w+)`", (ROOT / "docs" / "guarantee.md").read_text())
    assert len(rows) > 20
    for path, owner, test in rows:
        source = (ROOT / "rpofsf_gym" / "_trusted" / path).read_text()
        assert re.search(rf"(def|class) {owner}\b", source) and f"def {test}(" in tests, owner


@pytest.mark.parametrize(
    "module", [rp, rp.vector, rp.forecasts, rp.multiagent, rp.envs, rp.sb3, rp.plots, rp.benchmark]
)
def test_the_reference_covers_every_public_name_and_argument(module):
    words = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text()))
    for public in module.__all__:
        item = getattr(module, public)
        assert public in words
        is_record = public in ("Run", "Row", "Results", "Certificate", "Fit")
        if callable(item) and not is_record and not public.endswith(("Error", "Warning")):
            assert set(inspect.signature(item).parameters) <= words, public


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
@pytest.mark.slow
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TRAIN_STEPS", "2048")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
