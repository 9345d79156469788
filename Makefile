PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench gpu-report

demo: $(VENV)/.has-package
	$(BIN)/python scripts/recover.py -o demo.png --figure demo-figure.png

# Many tests start a new Python, which without its cache of bytecode compiles torch again.
test: $(VENV)/.has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

# It installs nothing, so that it needs no network. Without the venv it takes $(PYTHON)'s packages.
gpu-report:
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" \
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) benchmarks/gpu_report.py $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Byte-compiling all of torch would double the time of the install.
$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -e ".[$*]"
	touch $@
