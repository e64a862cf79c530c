PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup

.PHONY: demo test test-slow lint benchmark notebooks

demo: $(INSTALLED)
	$(BIN)/protovar demo --out demo --overwrite

test: $(INSTALLED)
	$(PYTEST)

test-slow: $(INSTALLED)
	PROTOVAR_TEST_OPTIMISED=1 $(PYTEST) -m slow -rP

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks

notebooks: $(INSTALLED)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[notebooks]'
	for notebook in notebooks/*.ipynb; do \
		PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace --timeout=-1 $$notebook || exit 1; \
	done

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
