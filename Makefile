PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench bench-large simulate constraints clean

## Install what a user needs, then run the example jobs into configs/results/.
demo: .venv/installed-for-users
	$(BIN)/mlinc run configs --jobs 2
	@echo
	@echo "Now open a report in your browser: $(CURDIR)/configs/results/tuckals3_pyrifos/report.html"

## Install the developers' tools too, then run the tests.
test: .venv/installed
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

## Time mlinc beside its peers. ONLY=word picks the cases whose name holds that word.
bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(ONLY)

## Streamed and sparse arrays. Writes 8 GB to the temporary folder.
bench-large: .venv/installed
	$(BIN)/python -m benchmarks.large $(ONLY)

## Rank selection, interval coverage and the permutation test, on planted data.
simulate: .venv/installed
	$(BIN)/python -m benchmarks.simulation $(ONLY)

## Pin what is installed now.
constraints:
	$(BIN)/pip freeze --exclude-editable > constraints.txt

clean:
	rm -rf .venv configs/results

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-for-users: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
