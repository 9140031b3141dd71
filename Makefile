# Each target makes the environment that it needs, in $(VENV), from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
export PATH := $(BIN):$(PATH)

.PHONY: install reproduce quick test lint bench dvc dvc.yaml

install: $(VENV)/.installed

reproduce: install
	$(BIN)/crnpf reproduce $(ARGS)

quick: install
	$(BIN)/crnpf reproduce scale=quick $(ARGS)

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

dvc: $(VENV)/.installed-dvc
	$(BIN)/dvc repro $(ARGS)

dvc.yaml: install
	$(BIN)/python -m crnpf_pipeline.stages > $@

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --editable '.[$*]'
	touch $@ $(VENV)/.installed
