PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 --dist=loadgroup

# Modules are compiled when first imported. Without that cache, each new process takes 20 s to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-all quick pytest lint docs setup browser installs

demo: setup
	$(BIN)/neuropil train experiment=demo run_dir=$(DEMO) overwrite=true
	$(BIN)/neuropil phantom output=$(DEMO)/unseen.h5 overwrite=true
	$(BIN)/neuropil infer checkpoint=$(DEMO)/checkpoints/best.ckpt \
		input=$(DEMO)/unseen.h5:raw output=$(DEMO)/segmentation.h5 overwrite=true
	$(BIN)/neuropil evaluate prediction=$(DEMO)/segmentation.h5 truth=$(DEMO)/unseen.h5:labels \
		image=$(DEMO)/unseen.h5:raw output=$(DEMO)/unseen.json report=$(DEMO)/unseen.html overwrite=true
	@echo "Open $(DEMO)/report.html for the training run, and $(DEMO)/unseen.html for the unseen tissue."

test-all: test
	$(MAKE) --no-print-directory test-long

test:
	$(MAKE) --no-print-directory --jobs=3 lint pytest

pytest: .venv/.fetched browser
	$(PYTEST) -m "not long"

test-long: .venv/.fetched browser
	$(PYTEST) -m long

# For use between commits: the fast tests.
quick: setup
	$(BIN)/ruff check .
	$(PYTEST) --quiet -m "not slow"

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Fails on a broken link, and on a reference to code that is gone.
docs: setup
	$(BIN)/mkdocs build --strict

# Outside of CI, as it downloads several builds of PyTorch: the lowest and the newest releases.
installs:
	$(PYTHON) -m venv .venv/installs
	.venv/installs/bin/pip install --quiet uv
	.venv/installs/bin/python tests/installs.py $(ONLY)

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tests reach no server. They read these from Hugging Face's cache, or else skip.
.venv/.fetched: .venv/.installed
	-export HF_HUB_DISABLE_TELEMETRY=1; \
		$(BIN)/hf download --quiet microsoft/resnet-50 config.json model.safetensors && \
		$(BIN)/hf download --quiet timm/resnet50.a1_in1k model.safetensors && touch $@

# For the tests of the proofreading page, which skip without it. Only root on Debian gets it unasked.
browser:
	-@if ! command -v chromedriver >/dev/null && [ "$$(id -u)" = 0 ] && command -v apt-get; then \
		apt-get update -qq && apt-get install -y -qq chromium chromium-driver >/dev/null; fi
