PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint benchmark peers

demo: .venv/.installed
	$(BIN)/dctmc run configs/demo.yaml -o runs/demo --force
	@echo "The figures are runs/demo/slices.png and runs/demo/convergence.png"

test: lint
	$(BIN)/pytest -n 2

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.installed
	$(BIN)/python runs/benchmark/run.py $(SECTIONS)

# The packages that the benchmark races against, in an environment of their own.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet regpy==1.1.0 eispy2d==1.0.17 deepwave threadpoolctl

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
