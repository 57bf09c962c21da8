PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# Quicker than pip's: every core, and none of the packages' own tests. Like pip, it skips bad files.
BYTECODE := $(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib || true
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: book article verify test lint benchmark results engines lock

book: $(VENV)/ready
	$(BIN)/melding book $(ARGS)

article: $(VENV)/with-article
	$(BIN)/melding article $(ARGS)

verify: $(VENV)/ready
	$(BIN)/melding verify $(ARGS)

test: $(VENV)/with-test
	$(BIN)/pytest -n 2 $(ARGS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/with-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

# Every file in codecheck.yml's manifest.
results: $(VENV)/ready
	for study in pooling owls icu long-chain; do $(BIN)/melding run $$study $(ARGS) || exit; done
	$(BIN)/melding verify $(ARGS)

# What Debian and PyPI offer. NIMBLE and CmdStan come with environment.yml.
engines: $(VENV)/ready
	$(SUDO) apt-get update -qq
	$(SUDO) apt-get install -y -qq --no-install-recommends r-base-core r-base-dev jags r-cran-rjags libtirpc-dev
	$(INSTALL) '.[r,stan,pymc,numpyro]'
	$(INSTALL) '.[pystan]' --only-binary httpstan || echo "PyStan has no wheel for this platform."
	$(BYTECODE)
	$(BIN)/melding doctor

lock:
	echo '# Pinned versions for the Makefile. `make lock` rewrites this file, and needs uv.' > constraints.new
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
	    --fork-strategy fewest --no-header --no-annotate >> constraints.new
	mv constraints.new constraints.txt

$(VENV)/ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	$(BYTECODE)
	touch $@

# One of the extras in pyproject.toml.
$(VENV)/with-%: $(VENV)/ready
	$(INSTALL) '.[$*]'
	$(BYTECODE)
	touch $@
