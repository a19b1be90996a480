PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: test demo lint figures install

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n auto --maxprocesses=4 --dist=worksteal

demo: $(INSTALLED)
	$(BIN)/python fixtures/demo/show.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

figures: $(INSTALLED)
	$(BIN)/python benchmarks/figures.py $(ONLY)

install: $(INSTALLED)

# pytest loads every installed plugin, and pytest-asyncio fails beside the old typing_extensions that some
# packages under test bring. So it lives in a folder that only our own tests put on their path.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e '.[dev]'
	$(BIN)/python -m pip install -q --upgrade --no-deps --target .venv/async-plugins pytest-asyncio pytest-lsp
	touch $@
