PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip
UV := $(BIN)/uv --system-certs pip
# uv is several times as quick as pip, but ignores pip's settings for a mirror or a proxy.
MIRROR = $(shell $(PIP) config list | grep -oE '\.(index-url|no-index|proxy)=')
INSTALLER = $(if $(MIRROR),$(PIP) install --no-compile,$(UV) install --python $(BIN)/python)
INSTALL = $(INSTALLER) --quiet --constraint constraints.txt --editable
# Bytecode is made as each module is first imported, which is quicker than making all of it.
# The set-up imports the book's own modules on one core, and IMPORTED_LATER on another.
unexport PYTHONDONTWRITEBYTECODE
IMPORTED_LATER := jupyter_book.cli.main, jupyter_book.sphinx, myst_nb.sphinx_ext, ipykernel.kernelapp, sklearn.linear_model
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
	$(BIN)/melding doctor

lock: | $(BIN)/uv
	echo '# Pinned versions for the Makefile. `make lock` rewrites this file.' > constraints.new
	$(UV) compile pyproject.toml --all-extras --universal --python-version 3.11 \
	    --fork-strategy fewest --no-header --no-annotate >> constraints.new
	mv constraints.new constraints.txt

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(PIP) install --quiet --constraint constraints.txt uv

$(VENV)/ready: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) .
	$(BIN)/python -c 'import $(IMPORTED_LATER)' & $(BIN)/python -c 'import melding_paper.book.build' && wait $$!
	touch $@

# One of the extras in pyproject.toml.
$(VENV)/with-%: $(VENV)/ready
	$(INSTALL) '.[$*]'
	touch $@
