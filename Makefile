PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint requirements-dev.txt
OLDEST := build/oldest
NEWEST := build/newest
FROM_CONDA_FORGE := micromamba create --yes --quiet --channel conda-forge python pip pytorch-cpu --prefix
DATA ?= $(or $(GEOSPCLUST_DATA),../shared/data)
WITH_DATA := $(if $(wildcard $(DATA)),GEOSPCLUST_DATA=$(abspath $(DATA)))

.PHONY: demo test test-slow test-all docs test-oldest test-newest lint programs plugin benchmarks

demo: .venv/.package
	$(BIN)/geospclust demo --out out/demo --overwrite

test: programs lint
	$(BIN)/python -m compileall -q geospclust
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.dev
	@sh tests/install_programs.sh qgis
	$(WITH_DATA) OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m slow

test-all: test
	$(MAKE) test-slow

docs: .venv/.dev
	$(WITH_DATA) OMP_NUM_THREADS=1 $(BIN)/python -m docs.make_pages
	$(BIN)/zensical build --clean --strict
	@echo "The site is at build/site/index.html"

# Old libraries use what the newest releases of their own dependencies deprecate.
test-oldest: $(OLDEST)/.dev programs
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -n 2 --dist worksteal -W ignore::DeprecationWarning

test-newest: $(NEWEST)/.dev programs
	OMP_NUM_THREADS=1 $(NEWEST)/bin/pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

programs:
	@sh tests/install_programs.sh

plugin: .venv/.package
	rm -rf build/wheel build/lib
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir build/wheel .
	$(BIN)/python -c "import sys; from geospclust.cli.qgis import write_zip; write_zip(*sys.argv[1:])" \
		build/wheel/*.whl dist/geospclust_qgis.zip
	@echo "Wrote dist/geospclust_qgis.zip, for Install from ZIP in QGIS's plugin manager."

benchmarks: .venv/.package
	$(INSTALL) --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks all --docs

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

# Without a NEWEST_PYTHON, conda-forge gives the newest Python that PyTorch is built for.
$(NEWEST)/.dev: pyproject.toml
	rm -rf $(NEWEST)
	$(if $(NEWEST_PYTHON),$(NEWEST_PYTHON) -m venv,$(FROM_CONDA_FORGE)) $(abspath $(NEWEST))
	$(NEWEST)/bin/pip install --quiet --upgrade --editable ".[dev]"
	touch $@
