PYTHON ?= python3
# Relative, so that spaces or brackets in the clone's path never reach the shell.
BIN := .venv/bin
INSTALLED := .venv/.installed
PACKAGES := --constraint constraints.txt --editable '.[dev]'
# Two processes run side by side, and thread pools would only fight over the cores.
ONE_THREAD := OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: reproduce check test lint export notebooks wasm deepfilternet student site lab

reproduce: $(INSTALLED) ## Run the quick profile, then redraw the committed figures and tables
	tvf reproduce --profile quick
	tvf reproduce --profile open --from-scores --out .

FAST_TESTS := tests/filters tests/models tests/runtime tests/project/test_frozen.py tests/project/test_project.py

check: lint ## The quick checks, for use between edits
	$(ONE_THREAD) pytest -q -n 2 --dist worksteal $(FAST_TESTS) -k "not wheel"

test: lint ## Everything that CI runs
	$(ONE_THREAD) pytest -n 2 --dist worksteal

lint: $(INSTALLED)
	ruff check .
	ruff format --check .
	mypy
	lint-imports

export: $(INSTALLED) ## Regenerate the modules that notebooks export, the bibliography page, and the chapters' set-up cells
	ruff format nbs
	python scripts/export.py
	python scripts/write_bibliography.py
	python scripts/refresh_notebooks.py

notebooks: export ## Rerun the chapters and the appendices, and store their outputs
	find nbs -name '*.ipynb' -not -path '*/reproduce/*' -not -path '*/.*' -print0 | \
		$(ONE_THREAD) xargs -0 -n 1 -P 2 jupyter execute --inplace
	python scripts/store_stages.py
	nbdev-clean

wasm: $(INSTALLED) ## Rebuild the live page's WebAssembly after a change to the C; needs clang
	python scripts/build_wasm.py

deepfilternet: ## The official DeepFilterNet package, which needs NumPy 1, in an environment of its own
	$(PYTHON) -m venv .venv-deepfilternet
	.venv-deepfilternet/bin/python -m pip install torch==2.13.0 deepfilternet==0.5.6

student: $(INSTALLED) ## The chapters without solutions, in build/student
	tvf course build/student

site: $(INSTALLED) ## The static site, in build/site
	python scripts/build_site.py

lab: $(INSTALLED) ## Open the chapters in JupyterLab
	jupyter lab --notebook-dir=. nbs/index.ipynb

# uv is several times faster than pip. pip takes over where uv fails, as behind a mirror that only pip knows.
$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tvf needs Python 3.11 or later; try: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	{ $(BIN)/python -m pip install --constraint constraints.txt uv && $(BIN)/uv pip install --python $(BIN)/python $(PACKAGES); } || \
		$(BIN)/python -m pip install $(PACKAGES)
	touch $@
