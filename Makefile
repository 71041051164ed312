PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
UV := $(or $(shell command -v uv),.tools/bin/uv)
UV_PIN := $(shell grep -o '^uv==[^ ]*' requirements.lock)

.PHONY: install demo ui test test-long test-daemon test-lowest test-postgres lint types docs lock

install: .venv/installed

demo: install
	$(BIN)/lossbook demo

ui: install
	$(BIN)/lossbook ui

test: install
	$(PYTEST) -m "not daemon and not long"

test-long: install
	$(PYTEST) -m long

test-daemon: install
	$(BIN)/pytest -q -m daemon

# The oldest releases that pyproject.toml allows, with the newest of whatever they need.
# Its numba would otherwise throw away the kernels that the other tests have compiled.
test-lowest: export NUMBA_CACHE_DIR = $(CURDIR)/build/lowest/kernels
test-lowest: | $(UV)
	rm -rf build/lowest
	$(UV) venv --quiet --python $(PYTHON) build/lowest/venv
	$(UV) pip install --quiet --python build/lowest/venv --resolution lowest-direct --editable .
	build/lowest/venv/bin/lossbook --help >/dev/null
	build/lowest/venv/bin/lossbook demo --loans 6000 --out build/lowest/out
	build/lowest/venv/bin/lossbook verify --out build/lowest/out

# Dagster's own storage on Postgres. Its extra holds other packages back, so it is kept apart.
test-postgres: | $(UV)
	rm -rf build/postgres
	$(UV) venv --quiet --python $(PYTHON) build/postgres
	$(UV) pip install --quiet --python build/postgres --editable ".[database,postgres]" \
		pytest pytest-xdist
	build/postgres/bin/pytest -q tests/tape/test_database.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy must see the five folders as the one package they install as.
types: install
	rm -rf build/types && mkdir -p build/types/lossbook
	ln -s "$(CURDIR)"/lossbook/* "$(CURDIR)"/assets "$(CURDIR)"/expectations \
		"$(CURDIR)"/pipelines "$(CURDIR)"/sql build/types/lossbook/
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p lossbook

docs: install
	$(BIN)/python -m lossbook.pipelines._reference docs

lock: | $(UV)
	$(UV) pip compile pyproject.toml --group dev --extra dask --extra database --universal \
		--python-version 3.11 --generate-hashes --no-header --no-annotate --quiet -o requirements.lock

.venv/installed: requirements.lock pyproject.toml | $(UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) .venv
	$(UV) pip sync --quiet --python .venv --compile-bytecode --require-hashes requirements.lock
	$(UV) pip install --quiet --python .venv --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q lossbook assets expectations pipelines sql
	touch $@

.tools/bin/uv:
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet $(UV_PIN)
