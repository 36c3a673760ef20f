PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks

demo: .venv/ready
	$(BIN)/python -m torch_optlik

test: .venv/ready
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Run the notebooks, and save their new outputs.
notebooks: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace --timeout 300 notebooks/*.ipynb

.venv/ready: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
