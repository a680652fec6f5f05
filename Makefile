# Every target sets up what it needs in $(VENV). Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_ARGS ?= -m "not slow and not extended"
# Between them, these use every dependency.
LOWEST_TESTS ?= tests/data/files tests/data/study/test_formulas.py tests/report tests/test_sklearn_estimator.py \
	tests/storage/test_released_files.py tests/runtime/test_result_folders.py tests/numpyro/test_numpyro_distributions.py

.PHONY: docs example install test test-lowest lint

example: $(VENV)/.installed
	mkdir -p example
	$(BIN)/python -c 'import cmm_jax; cmm_jax.load_commuters().to_csv("example/commuters.csv", index=False)'
	$(BIN)/cmm fit example/commuters.csv --exclude id,ticket,minutes,age,for_toll,true_group \
		--ordered --missing "Don't know" --classes 1-5 --out example --overwrite

install: $(VENV)/.installed

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

# Each dependency at the very version that pyproject.toml gives as its floor, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' >$(VENV)-lowest/floors.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --no-compile --constraint $(VENV)-lowest/floors.txt \
		--editable '.[all]' hypothesis markdown-it-py pytest
	$(VENV)-lowest/bin/python -m pytest -m "not slow and not extended" $(LOWEST_TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[all]'
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@
