# Each target makes the environment that it needs, in $(VENV), from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check
PINNED := --quiet --constraint constraints.txt
export PATH := $(BIN):$(PATH)

# uv takes seconds where pip takes minutes, but only pip knows a site's own pip settings.
define install
$(BIN)/uv pip install --python $(BIN)/python $(PINNED) --editable '$(1)' || $(PIP) $(PINNED) --editable '$(1)'
-@$(BIN)/python -m compileall -qq -j0 -x '/tests?/' $(VENV)/lib
endef

.PHONY: install reproduce paper quick test test-long differential record compare lint docs examples bench dvc dvc.yaml

install: $(VENV)/.installed

reproduce: install
	$(BIN)/crnpf reproduce $(ARGS)

paper: install
	$(BIN)/crnpf reproduce --paper $(ARGS)

quick: install
	$(BIN)/crnpf reproduce scale=quick $(ARGS)

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not long" $(ARGS)

test-long: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m long $(ARGS)

differential: $(VENV)/.installed-test
	PYTHONPATH=tests $(BIN)/python -m differential $(ARGS)

record compare: $(VENV)/.installed-test
	PYTHONPATH=tests $(BIN)/python -m seeded $@ $(VENV)/seeded.json $(ARGS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A full build each time, since Sphinx would not repeat the warnings of a page that has not changed.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs

examples: $(VENV)/.installed-test
	$(BIN)/python docs/tools/feature_table.py
	$(BIN)/python docs/tools/run_examples.py $(ARGS)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

dvc: $(VENV)/.installed-dvc
	$(BIN)/dvc repro $(ARGS)

dvc.yaml: install
	$(BIN)/python -m crnpf_pipeline.stages > $@

$(VENV)/bin/uv:
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(PINNED) uv

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/uv
	$(call install,.[sbml])
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/uv
	$(call install,.[$*])
	@touch $@ $(VENV)/.installed
