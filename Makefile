# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# pip would compile on one core, and also the libraries' own tests. A file that does not compile is never imported.
INSTALL = $(BIN)/python -m pip install -q --no-compile
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j0 -x 'site-packages/.*/tests/' $(VENV)/lib || true

# An environment that another Python made, or that was made in another folder, lacks this mark and is made again.
MARK := $(shell $(PYTHON) -c "import os, sys, zlib; print(zlib.crc32(ascii((sys.version, sys.base_prefix, os.getcwd())).encode()))")
FRESH = $(VENV)/.python-$(MARK)

.PHONY: demo test test-slow test-all test-lowest lint docs pictures bench bench-all notebooks

demo: $(VENV)/.core
	@echo "Which system is cheapest for 14 jobs a second (arrival cv 1.5, service cv 3), if it may lose 1 in 10,000"
	@echo "and a server costs as much as 10 waiting places? Solving the grid in sweeps/demo.toml."
	@$(BIN)/qjax sweep sweeps/demo.toml -o demo.csv
	@$(BIN)/qjax plot demo.csv --where arrival_rate=14 --where arrival_cv=1.5 --where service_cv=3 \
		--target 1e-4 --server-cost 10 --slot-cost 1 -o demo.png

test: $(VENV)/.test
	$(BIN)/python $(PYTEST)

test-slow: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m slow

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

# A warning is an error, and so is a link to a page, a heading or a file that does not exist.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E -W --keep-going docs site
	@echo "The site is at site/index.html"

pictures: $(VENV)/.core
	$(BIN)/python docs/tools/commands.py

bench: $(VENV)/.peers
	$(BIN)/python benchmarks/speed.py

bench-all: bench
	for name in level costs plans trust honesty constants patience classes shifts intervals shape logs days spells growth gradients optimisation scale large papers; do $(BIN)/python benchmarks/$$name.py || exit; done

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(FRESH):
	@test ! -e $(VENV) || test -e $(VENV)/pyvenv.cfg || { echo "$(VENV) is not a virtual environment"; exit 1; }
	$(PYTHON) -m venv --clear $(VENV)
	@touch $@

$(VENV)/.core: pyproject.toml $(FRESH)
	$(INSTALL) -e .
	@$(COMPILE)
	@touch $@

$(VENV)/.lowest: pyproject.toml $(FRESH)
	$(BIN)/python .ci/lowest.py > $(VENV)/constraints.txt
	$(BIN)/python -m pip install -q -c $(VENV)/constraints.txt -e ".[test]"
	@touch $@

$(VENV)/.%: pyproject.toml $(FRESH)
	$(INSTALL) -e ".[$*]"
	@$(COMPILE)
	@touch $@
