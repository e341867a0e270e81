PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench studies reproduce site

run: .venv/.installed
	$(BIN)/python examples/first_study.py

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks.speed

studies: .venv/.installed
	$(BIN)/python -m benchmarks.studies

# The paper's two studies, in minutes. FULL=1 runs the full sizes, which take hours.
reproduce: .venv/.installed
	$(BIN)/python -m benchmarks.reproduce $(if $(filter-out 0,$(FULL)),--full)

site: .venv/.dev
	$(BIN)/mkdocs build --strict

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

# Apart, because PyTorch can take several GB.
.venv/.dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@
