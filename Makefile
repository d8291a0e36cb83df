PYTHON ?= python3
BIN := .venv/bin
PACKAGES := config drivers estimators service

.PHONY: demo install test lint reproduce

demo: .venv/installed
	$(BIN)/cellgauge demo $(ARGS)

install: .venv/installed

test: .venv/installed-test
	$(BIN)/pytest $(ARGS)

reproduce: .venv/installed
	PYTHONPATH=benchmarks $(BIN)/python -m reproduce $(ARGS)

# mypy cannot follow setuptools' package-dir, so it is shown the package as a folder of links.
lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	mkdir -p build/typing/cellgauge
	for name in $(PACKAGES) __init__.py __main__.py; do \
		ln -sfn ../../../$$name build/typing/cellgauge/$$name; \
	done
	$(BIN)/mypy -p cellgauge -p reproduce

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("cellgauge needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ .venv/installed
