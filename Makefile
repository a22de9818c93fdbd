PYTHON ?= python3
VENV ?= .venv

.PHONY: run test bench

run: $(VENV)/.run
	$(VENV)/bin/quasipde homogenize examples/octagonal.toml

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2

bench: $(VENV)/.run
	$(VENV)/bin/python benchmarks/run.py

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable ".[test]"
	touch $@
