# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# An environment that another Python made, or that was made in another folder, lacks this mark and is made again.
MARK := $(shell $(PYTHON) -c "import os, sys, zlib; print(zlib.crc32(ascii((sys.version, sys.base_prefix, os.getcwd())).encode()))")
FRESH = $(VENV)/.python-$(MARK)

.PHONY: demo test test-all test-lowest lint bench bench-all notebooks

demo: $(VENV)/.core
	$(BIN)/qjax sweep sweeps/demo.toml -o demo.csv
	@head -n 4 demo.csv | cut -d, -f1-6,9,12,17,18

test: $(VENV)/.test
	$(BIN)/python $(PYTEST)

test-all: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m ""

# The oldest versions have wheels for the oldest Python, so give that one as PYTHON.
test-lowest:
	$(MAKE) VENV=.venv-lowest .venv-lowest/.lowest
	.venv-lowest/bin/python $(PYTEST)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.peers
	$(BIN)/python benchmarks/speed.py

bench-all: bench
	for name in costs plans trust honesty constants intervals shape logs days spells growth gradients scale large papers; do $(BIN)/python benchmarks/$$name.py || exit; done

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(FRESH):
	@test ! -e $(VENV) || test -e $(VENV)/pyvenv.cfg || { echo "$(VENV) is not a virtual environment"; exit 1; }
	$(PYTHON) -m venv --clear $(VENV)
	@touch $@

$(VENV)/.core: pyproject.toml $(FRESH)
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.lowest: pyproject.toml $(FRESH)
	$(BIN)/python .ci/lowest.py > $(VENV)/constraints.txt
	$(BIN)/python -m pip install -q -c $(VENV)/constraints.txt -e ".[test]"
	@touch $@

$(VENV)/.%: pyproject.toml $(FRESH)
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
