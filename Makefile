PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick test-slow test-gpu test-browser test-floors lint docs scoreboard benchmark peers

demo: .venv/.installed
	$(BIN)/dctmc run configs/demo.yaml -o runs/demo --force
	@echo "The figures are runs/demo/slices.png and runs/demo/convergence.png"

# The type checker takes one core for a minute, so the tests run beside it.
test: .venv/.installed-dev
	$(MAKE) --no-print-directory --jobs 2 lint test-quick

test-quick: .venv/.installed-dev
	$(BIN)/pytest -n 2

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 -m slow

# On a GPU if there is one, and otherwise with the GPU's code on the processor.
test-gpu: .venv/.installed-dev
	$(BIN)/pip install --quiet --editable '.[gpu]'
	$(BIN)/pytest -m gpu

# Needs Chromium on the PATH, or named by CHROMIUM.
test-browser: .venv/.installed-dev
	$(BIN)/pip install --quiet --editable '.[browser]'
	$(BIN)/pytest -m browser

# The tests on the lowest version of each library that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv .venv-floors
	grep -oE '[a-z][a-z0-9-]*(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | grep -v setuptools \
		| sed -E 's/\[.*\]//; s/>=/==/' > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable '.[dev]'
	.venv-floors/bin/pytest -n 2 $(TESTS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as a site in site/.
docs: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	$(BIN)/python docs/reference.py
	$(BIN)/mkdocs build

# What a change has moved, on every kind of scan. BOARD=--help lists the flags.
scoreboard: .venv/.installed
	$(BIN)/python runs/benchmark/scoreboard.py $(BOARD)

benchmark: .venv/.installed
	$(BIN)/python runs/benchmark/run.py $(SECTIONS)

# The packages that the benchmark races against, in an environment of their own.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet regpy==1.1.0 eispy2d==1.0.17 deepwave==0.0.27 odtbrain==0.4.12 \
		macromax==0.2.2 wavesim==0.2.0a1 torchgdm==0.61 redbirdpy==0.4.3 threadpoolctl

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
