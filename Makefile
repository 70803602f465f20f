PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin

.PHONY: demo test lint lowest newest

demo: .venv/.installed
	$(BIN)/krr-tf demo

test: .venv/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The main commands on the oldest libraries that pyproject.toml allows.
lowest: .venv-lowest/.installed
	.venv-lowest/bin/python tests/installed.py

# The same from a wheel, with no extra, on the newest Python and libraries, outside the checkout.
# The wheel is built from a copy, since setuptools would pack what an earlier build left here.
newest:
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
	$(NEWEST_PYTHON) -m venv "$$place/venv"; \
	cp -r pyproject.toml README.md krr_tf cli tests/installed.py docs/guides/research.md "$$place"; cd "$$place"; \
	venv/bin/pip wheel --quiet --no-deps --wheel-dir dist .; \
	venv/bin/pip install --quiet --no-compile dist/*.whl; \
	venv/bin/krr-tf --version; \
	venv/bin/python -I installed.py

.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python tests/installed.py --pins > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile -r .venv-lowest/pins.txt -e .
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.installed
