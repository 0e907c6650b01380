PYTHON ?= python3
BIN := .venv/bin
# uv installs several times as fast as pip. If it cannot be had or fails, pip does the work.
# `make UV=no` leaves it out, as is right where only pip has been told of a private index.
UV ?= yes
with_uv = $(BIN)/pip install --quiet uv && $(BIN)/uv pip install --quiet --python $(BIN)/python $(1)
install = $(if $(filter yes,$(UV)),($(with_uv)) ||) $(BIN)/pip install --quiet $(1)
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: run test test-slow test-long lint docs notebooks benchmarks

run: .venv/installed
	$(BIN)/nichekit run maze dns

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-text .venv/cuda
	$(PYTEST) -m slow
	.ci/wheel

test-long: .venv/installed-dev
	$(PYTEST) --long tests/randomised tests/laws

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet

notebooks: .venv/installed-dev
	$(BIN)/jupytext --quiet --update --to ipynb docs/gymnasium.md docs/text.md docs/programs.md docs/robot.md

benchmarks: .venv/installed-dev .venv/cuda
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(call install,--editable .)
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(call install,--editable '.[dev]')
	touch $@ .venv/installed

# What compiles for a GPU with no card, on Linux. It lies apart, so that JAX does not look for one.
.venv/cuda: | .venv/installed-dev
	if [ "$$(uname)" = Linux ]; then $(BIN)/pip install --quiet --no-deps --target $@ \
	    "jax-cuda13-pjrt==$$($(BIN)/python -c 'import jax; print(jax.__version__)')" \
	    'nvidia-cuda-nvcc>=13,<14' 'nvidia-nvvm>=13,<14'; fi

# The tutorial on texts needs a language model.
.venv/installed-text: .venv/installed-dev
	$(BIN)/pip install --quiet torch==2.13.0 --editable '.[text]'
	touch $@
