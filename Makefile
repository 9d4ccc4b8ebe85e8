PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# The version that the tests and the figures in docs/ were made with.
TORCH ?= torch==2.13.0

.PHONY: demo test lint docs reproduce bench wheel-check host-check install

demo: install
	mkdir -p demo
	cd demo && "$(BIN)/abp" train --model object --obs masked:p0.9 --overwrite
	cd demo && "$(BIN)/abp" synthesize ckpt --size 448

test: install
	OMP_NUM_THREADS=1 "$(BIN)/pytest" --numprocesses=auto --maxprocesses=4

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: install
	"$(BIN)/mkdocs" build

reproduce: install
	"$(BIN)/python" benchmarks/reproduce.py "$(or $(DATA),$(error Give DATA=FOLDER. See docs/results.md))"

bench: install
	"$(BIN)/python" benchmarks/speed.py $(if $(DATA),"$(DATA)")

# Installs a wheel in a fresh environment outside the checkout, and runs the main job there.
wheel-check: install
	PYTHON="$(BIN)/python" TORCH="$(TORCH)" .ci/check-install
	PYTHON="$(BIN)/python" LOWEST=1 .ci/check-install

# Runs the kernels' tests on torch 2.11 and Triton 3.6, without the libraries for rarer files.
host-check: install
	PYTHON="$(BIN)/python" .ci/check-host

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv "$(VENV)"
	"$(BIN)/pip" install --quiet "$(TORCH)"
	"$(BIN)/pip" install --quiet --editable ".[dev]"
	touch "$@"
