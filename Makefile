PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Idle threads of OpenBLAS would otherwise spin on the cores that the other workers need.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 \
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadgroup

.PHONY: demo test test-slow oldest check-install lab notebooks check-notebooks paper docs pictures bench lint

# Each set of extras is installed once, and again when pyproject.toml changes.
$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out core,$*),[$*])"
	touch $@

demo: $(VENV)/.has-core
	$(BIN)/python notebooks/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

# Some of these skip without Chromium and scikit-sparse, which .ci/run installs.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

# Quick tests with the oldest dependencies that pyproject.toml allows.
oldest:
	$(PYTHON) tools/check_lower_bounds.py

check-install:
	$(PYTHON) tools/check_install.py

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab notebooks

# Runs the notebooks and saves their outputs.
notebooks: $(VENV)/.has-lab
	$(BIN)/python tools/run_notebooks.py

check-notebooks: $(VENV)/.has-lab
	$(BIN)/python tools/check_notebooks.py

paper: $(VENV)/.has-lab
	$(BIN)/python notebooks/paper.py
	$(BIN)/python tools/run_notebooks.py notebooks/7-the-paper.ipynb

# Every warning is an error. It starts afresh, because Sphinx warns only of pages that it rereads.
docs: $(VENV)/.has-docs
	rm -rf build/docs build/sphinx
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --conf-dir docs \
		--doctree-dir build/sphinx . build/docs

pictures: $(VENV)/.has-geo
	$(BIN)/python tools/draw_pictures.py

bench: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group peers
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/features.py
	$(BIN)/python benchmarks/smoothness.py
	$(BIN)/python benchmarks/engines.py
	$(BIN)/python benchmarks/families.py peers
	$(BIN)/python benchmarks/chunks.py
	$(if $(DATA),$(BIN)/python benchmarks/real_data.py $(DATA) modis)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
