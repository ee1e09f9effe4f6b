PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-guards test-all lint docs test-oldest test-installs bench

demo: $(VENV)/.installed
	$(BIN)/jaxq fit examples/track_chamber.csv --out demo-output
	@$(BIN)/python examples/track_chamber.py --compare demo-output

test: $(VENV)/.installed-dev
	$(BIN)/python tests/run.py quick

test-guards: $(VENV)/.installed-dev
	$(BIN)/python tests/run.py guards

test-all: $(VENV)/.installed-dev
	$(BIN)/python tests/run.py all

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxq inference

# Any warning, such as a broken link or a malformed docstring, fails the build.
docs: $(VENV)/.installed-docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet -e ".[test]" \
		$$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/python tests/run.py quick

test-installs:
	tests/installs.sh $(PYTHON)

# Some benchmarks start others, and a GPU's memory must then be free for both.
bench: export XLA_PYTHON_CLIENT_PREALLOCATE = false
bench: | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[bench]"
	$(BIN)/python benchmarks/throughput.py
	$(BIN)/python benchmarks/law_peers.py
	$(BIN)/python benchmarks/fit_peers.py
	$(BIN)/python benchmarks/many_records.py
	$(BIN)/python benchmarks/simulators.py
	$(BIN)/python benchmarks/gradients.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test,lint]"
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	@touch $@ $(VENV)/.installed
