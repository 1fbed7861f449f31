# Each target works on a fresh machine. TORCH picks the torch requirement, as in
#   make demo TORCH=torch==2.13.0
PYTHON ?= python3
TORCH ?= torch
VENV ?= .venv
OLDEST ?= .venv-oldest
BIN := $(VENV)/bin
PIP := pip install --quiet --disable-pip-version-check
# A stamp for each set of extras, so that nothing is installed again until a requirement changes.
STAMP := $(VENV)/installed-$(firstword $(shell echo '$(TORCH)' | cksum))

# Without cached bytecode, each process that a test starts would compile torch's Python again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-slow docs test-oldest install

demo: install
	$(BIN)/irs-torch compare

test: $(STAMP)-dev
	$(MAKE) --no-print-directory --jobs 2 lint docs
	$(BIN)/pytest --numprocesses 2

lint: $(STAMP)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: $(STAMP)-dev
	$(BIN)/pytest --numprocesses 2 -m slow

docs: $(STAMP)-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/$(PIP) uv
	$(OLDEST)/bin/uv pip install --python $(OLDEST) --resolution lowest-direct --editable '.[test]'
	$(OLDEST)/bin/pytest --numprocesses 2

install: $(STAMP)

$(STAMP): pyproject.toml | $(BIN)/pip
	$(BIN)/$(PIP) '$(TORCH)' --editable .
	@rm -f $(VENV)/installed-*; touch $@

# pip finds torch as your machine is set up to; uv installs the many other packages far faster.
$(STAMP)-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/$(PIP) --no-compile '$(TORCH)' uv
	$(BIN)/uv pip install --quiet --python $(VENV) --editable '.[dev]'
	@rm -f $(VENV)/installed-*; touch $(STAMP) $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
