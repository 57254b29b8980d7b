PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint requirements-dev.txt

.PHONY: demo test lint browser benchmarks

demo: .venv/.package
	$(BIN)/geospclust demo --out out/demo --overwrite

test: lint browser
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

browser:
	@sh tests/install_browser.sh

benchmarks: .venv/.package
	$(INSTALL) --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks paper shapes choice houses outcomes speed scale --docs

.venv/.package: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --editable ".[dev]"
	touch $@
