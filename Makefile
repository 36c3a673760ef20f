PYTHON ?= python3
# As in the dev extra, so that `make test` need not replace it
TORCH := torch==2.13.0
BIN := .venv/bin
OLDEST_PEERS := accelerate datasets loralib matplotlib mpmath pandas pyriemann pytest \
	pytest-xdist skops transformers

.PHONY: demo test test-oldest test-newest lint notebooks docs

demo: .venv/package
	$(BIN)/python -m torch_optlik

# One thread for each of the two processes, or their thread pools contend.
test: .venv/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

# The oldest torch and scikit-learn that setup.cfg allows, without the tests that need newer peers.
# That scikit-learn's checks ask for SCIPY_ARRAY_API once pyRiemann has installed array-api-compat.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --disable-pip-version-check --quiet --editable . \
		"torch==2.6.*" "scikit-learn==1.6.*" $(OLDEST_PEERS)
	SCIPY_ARRAY_API=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -n 2 \
		--dist worksteal -k "not (onnx or notebook or page or lightning or speed or compile_forward)" \
		--ignore tests/test_examples.py

# The newest release of everything, as a new user gets it. The environment is made afresh, and by
# uv, which knows nothing of any constraints that pip has been configured with.
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --disable-pip-version-check --quiet uv
	.venv-newest/bin/uv pip install --python .venv-newest --quiet --upgrade --compile-bytecode \
		--editable ".[test]"
	.venv-newest/bin/uv pip show --python .venv-newest torch geoopt scikit-learn numpy \
		| grep -E "^(Name|Version)" | paste - -
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-newest/bin/python -m pytest -n 2 --dist worksteal

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, from build/html/index.html. It is built afresh, so that no warning goes unseen.
docs: .venv/docs
	rm -rf build/html build/doctrees
	$(BIN)/python -m sphinx --fail-on-warning --quiet --conf-dir docs --doctree-dir build/doctrees . build/html

# Run the notebooks, and save their new outputs.
notebooks: .venv/ready
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace --timeout 300 notebooks/*.ipynb

# The demo needs only the package and what it depends on.
.venv/package: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check --editable . $(TORCH)
	touch $@

.venv/docs: .venv/package
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[docs]"
	touch $@

.venv/ready: .venv/package
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[dev]"
	touch $@
