PYTHON ?= python3
VENV ?= .venv

.PHONY: run test test-slow lint docs bench

run: $(VENV)/.run
	$(VENV)/bin/quasipde homogenize examples/octagonal.toml

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.docs
	$(VENV)/bin/mkdocs build --strict

bench: $(VENV)/.run
	$(VENV)/bin/python benchmarks/run.py

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable ".[$*]"
	touch $@
