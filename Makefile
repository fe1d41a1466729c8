PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS ?= steps work_precision commands first_runs delays risk ages posterior state_space analyses executors second_forms scale large_tables
TRIALS ?= promise refined_maps as_written fit_promise calibration catch_at_age_coverage noisy_flow assessments best_paths

.PHONY: map test test-long test-arm lint docs bench trials

map: .venv/installed
	$(BIN)/fastfish sweep victoria migration=0:1:100 effort=0:3:100 tax=0:0.9:100 -o victoria.nc --plot victoria.png --overwrite

test: .venv/installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-long: .venv/installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m long

test-arm: .venv/installed
	tools/test-on-arm

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build -q
	@echo "Open build/site/index.html"

bench: .venv/installed-peers
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

trials: .venv/installed-peers
	for name in $(TRIALS); do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install -q --only-binary heyoka -e '.[$*]'
	touch $@
