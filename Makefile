PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: -c constraints.txt

.PHONY: demo safety-gym test test-all lint

demo: .venv/demo.stamp
	$(BIN)/python agents/train_ppo.py

safety-gym: .venv/safety-gym.stamp
	$(BIN)/python benchmarks/safety_gym_results.py $(PARTS)

test: .venv/safety-gym.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-all: .venv/safety-gym.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[rl,plot]"
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@

# It pins old versions of what we already have.
.venv/safety-gym.stamp: .venv/dev.stamp
	$(INSTALL) --no-deps safety-gymnasium==1.0.0 xmltodict pyyaml
	touch $@
