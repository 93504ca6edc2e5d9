PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv
INSTALLED := .venv/.installed

.PHONY: install demo ui test test-slow lint docs bench lock

install: $(INSTALLED)

$(UV):
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

# Compiled bytecode more than halves the start-up time of every command.
$(INSTALLED): pyproject.toml requirements.lock | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.lock -e .
	$(BIN)/python -m compileall -q ftr_assets pipelines
	touch $@

demo: install
	$(BIN)/ftr demo

ui: install
	$(BIN)/ftr ui demo

test: install
	$(BIN)/pytest -q -n 2 -m "not slow"

# Whole market years, more seeds, real servers, a browser, and the commands in the README and the tutorial.
# The browser test needs `chromium` on the PATH.
test-slow: install
	$(BIN)/pytest -q -rs -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m pipelines.reference

# The peers get a Python of their own, so that their pins cannot touch ours.
bench: install
	$(UV) venv --quiet --allow-existing --python $(BIN)/python .venv/peers
	$(UV) pip install --quiet --python .venv/peers/bin/python --compile-bytecode pypsa==1.4.0 gridx-egret==0.6.2 highspy
	PEER_PYTHON=.venv/peers/bin/python $(BIN)/python -m benchmarks

lock: | $(UV)
	$(UV) pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate \
		--custom-compile-command "make lock" pyproject.toml -o requirements.lock
