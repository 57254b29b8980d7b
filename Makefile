PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint requirements-dev.txt
OLDEST := build/oldest

.PHONY: demo test test-oldest lint browser benchmarks

demo: .venv/.package
	$(BIN)/geospclust demo --out out/demo --overwrite

test: lint browser
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# Old libraries use what the newest releases of their own dependencies deprecate.
test-oldest: $(OLDEST)/.dev browser
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -n 2 --dist worksteal -W ignore::DeprecationWarning

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

browser:
	@sh tests/install_browser.sh

benchmarks: .venv/.package
	$(INSTALL) --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks drift real borders zoning stability paper rivals shapes choice rules \
		houses outcomes speed scale --docs

.venv/.package: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --editable ".[dev]"
	touch $@

$(OLDEST)/.dev: pyproject.toml tests/lower_bounds.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/lower_bounds.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/constraints.txt --editable ".[dev]"
	touch $@
