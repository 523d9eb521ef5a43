# Each target makes the environment that it needs. Choose another Python with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow other-pymc lowest browser docs site lint bench accuracy published

demo: $(VENV)/.has-base
	$(BIN)/ebayes compare models/toxoplasmosis.toml --report report.html

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "not slow"

slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup -m slow

# The tests that turn on the generation of PyMC and ArviZ, to be run again under the other one.
TWINS = tests/bayes tests/cli tests/fitting/test_sampling.py tests/fitting/test_to_arviz.py \
    tests/evaluation/test_comparison.py tests/io/test_saved.py tests/test_libraries.py \
    tests/marginals/imported $(wildcard tests/*/test_*_twins.py tests/*/*/test_*_twins.py)
other-pymc: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup $(TWINS) \
	    -m "not slow or each_pymc"

# A short set of tests, on the lowest version of each library that pyproject.toml allows.
LOWEST = tests/io/test_saved.py tests/io/test_ordinary_files.py tests/cli tests/report \
    tests/data/test_kinds.py tests/data/test_labels.py tests/data/test_formulas.py \
    tests/test_libraries.py tests/marginals/latent_gaussian/test_peers.py
lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) tests/lowest_versions.py > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --disable-pip-version-check \
	    --constraint $(VENV)-lowest/pins.txt --editable ".[dask]" hypothesis pytest pytest-xdist
	$(VENV)-lowest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "not slow" $(LOWEST)

browser: $(VENV)/.has-browser
	$(BIN)/python -m pytest -q tests/browser

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed docs/benchmarks.md

# These run a process on each core, against which BLAS's own threads would spin.
accuracy: export OMP_NUM_THREADS = 1
accuracy: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.interval_coverage
	$(BIN)/python -m benchmarks.level_coverage
	$(BIN)/python -m benchmarks.family_coverage
	$(BIN)/python -m benchmarks.inference_claims
	$(BIN)/python -m benchmarks.map_coverage
	$(BIN)/python -m benchmarks.variance_coverage
	$(BIN)/python -m benchmarks.risk_claims
	$(BIN)/python -m benchmarks.full_bayes
	$(BIN)/python -m benchmarks.vector_methods
	$(BIN)/python -m benchmarks.prior_shapes
	$(BIN)/python -m benchmarks.error_coverage
	$(BIN)/python -m benchmarks.diagnosis
	$(BIN)/python -m benchmarks.imported_coverage
	$(BIN)/python -m benchmarks.discoveries

docs: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 tests/docs

site: $(VENV)/.has-site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . site

published: $(VENV)/.has-base
	$(BIN)/python -m examples.published docs/published.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ebayes needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(VENV)/.has-base
