PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: report test lint check catalogue reproduction benchmark baseline

report: $(READY)
	$(BIN)/ssncompare run sparse-control torsion

test: $(READY)
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One step of slack, since rounding on another processor can move a count.
check: $(READY)
	$(BIN)/ssncompare check --baseline reports/baseline.csv --newton-slack 1,5% $(FLAGS)

# The four that follow remake what reports/ holds.
catalogue: $(READY)
	$(BIN)/ssncompare run --out results/catalogue
	$(BIN)/python benchmarks/publish_catalogue.py results/catalogue reports

reproduction: $(READY)
	$(BIN)/ssncompare reproduce --out reports

benchmark: $(READY)
	$(INSTALL) '.[benchmark]'
	$(BIN)/python benchmarks/speed.py $(FLAGS)

baseline: $(READY)
	$(BIN)/ssncompare check --baseline reports/baseline.csv --update $(FLAGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) '.[dev]'
	touch $@
