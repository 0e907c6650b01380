PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/test_surface.py tests/config tests/hooks tests/plots tests/reports \
	tests/engine/test_contracts.py tests/engine/test_loop.py tests/engine/test_selection.py \
	tests/plugins/test_competitions.py tests/plugins/test_reproduction.py \
	tests/runs/test_messages.py tests/runs/test_purity.py tests/problems/test_warm_start.py \
	tests/sweeps/test_plan.py tests/tasks/simd/test_corners.py

.PHONY: run quick test nets lint docs notebooks benchmarks

run: .venv/installed
	$(BIN)/nichekit run maze dns

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

quick: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/pytest -n 2 --dist worksteal --quiet --exitfirst $(QUICK)

nets: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal --long tests/nets

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet

notebooks: .venv/installed-dev
	$(BIN)/jupytext --quiet --update --to ipynb docs/gymnasium.md docs/text.md docs/programs.md docs/robot.md

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
