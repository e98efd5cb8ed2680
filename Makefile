PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

# Modules are compiled as they are first imported, not at install; without that cache, every command
# would take ten seconds to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-long lint benchmark image-test singularity-test generated lock

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/fcsc simulate -o demo/raw --subjects 10
	$(BIN)/fcsc-bids demo/raw demo/derivatives participant
	$(BIN)/fcsc-bids demo/raw demo/derivatives group --contrast task --design "age + group" --test group
	@echo "Open $(CURDIR)/demo/derivatives/group.html"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open $(CURDIR)/build/site/docs/index.html"

test: lint docs
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

test-long: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder -m long

benchmark: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

image-test:
	bash container/test-image.sh docker

singularity-test:
	bash container/test-image.sh singularity

generated: $(READY)
	$(BIN)/python scripts/describe_commands.py

lock:
	rm -rf build/lock
	$(PYTHON) -m venv build/lock
	build/lock/bin/python -m pip install --quiet --no-compile '.[cluster]'
	build/lock/bin/python -m pip freeze --exclude fcsc-bids > requirements.lock
