PYTHON ?= python3
VENV ?= .venv
EXTRA ?= dev
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
PIP := $(BIN)/python -m pip install -q $(if $(PINS),--constraint $(PINS))

.PHONY: test test-lowest demo lint corpus figures install

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n auto --maxprocesses=4 --dist=worksteal -o "pythonpath=tests $(VENV)/async-plugins"

# `make test-3.14` and `make install-3.14` use .venv-3.14, and fetch that Python if it is missing.
test-3.%: install-3.%
	$(MAKE) test VENV=.venv-3.$* EXTRA=test

install-3.%:
	python=$$(.ci/python 3.$*) && $(MAKE) install PYTHON="$$python" VENV=.venv-3.$* EXTRA=test

# The oldest pytest finds plugins only in the environment itself.
test-lowest:
	mkdir -p .venv-lowest && $(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	python=$$(.ci/python 3.11) && $(MAKE) test PYTHON="$$python" VENV=.venv-lowest EXTRA=test \
		PINS=.venv-lowest/pins.txt ASYNC_PLUGINS=

demo: $(INSTALLED)
	$(BIN)/python fixtures/demo/show.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

# One case needs distutils, which went with Python 3.11.
corpus: install-3.11
	.venv-3.11/bin/python benchmarks/corpus/score.py check --keep
	.venv-3.11/bin/python benchmarks/corpus/score.py detect --keep

figures: $(INSTALLED)
	$(BIN)/python benchmarks/figures.py $(ONLY)

install: $(INSTALLED)

# pytest loads every installed plugin, and pytest-asyncio fails beside the old typing_extensions that some
# packages under test bring. So it lives in a folder that only our own tests put on their path.
ASYNC_PLUGINS ?= --upgrade --no-deps --target $(VENV)/async-plugins

# Debian's Python has no pip of its own to give to an environment.
$(INSTALLED): pyproject.toml tests/neighbours/requirements.txt
	$(PYTHON) -m venv $(VENV) >/dev/null 2>&1 || \
		{ $(PYTHON) -m venv --without-pip $(VENV) && python3 -m pip install -q --upgrade pip \
			--target "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')"; }
	$(PIP) -e '.[$(EXTRA)]'
	$(PIP) $(ASYNC_PLUGINS) pytest-asyncio 'pytest-lsp>=1'
	rm -rf $(VENV)/neighbours
	$(PIP) --target $(VENV)/neighbours --requirement tests/neighbours/requirements.txt
	rm -r $(VENV)/neighbours/pytest $(VENV)/neighbours/_pytest $(VENV)/neighbours/pluggy
	touch $@
