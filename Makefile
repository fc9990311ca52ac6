PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find runtime converter -name '*.[ch]')
SOURCE := $(filter-out setup.py,$(wildcard *.py)) py.typed schema runtime targets converter cli
EXAMPLE := examples/gestures_int8.tflite
SAMPLES := examples/gestures_samples.npz

.PHONY: demo test lint bench fuzz

demo: $(VENV)/.installed
	mkdir -p build/demo
	$(BIN)/tflpack compress $(EXAMPLE) -o build/demo/lossless.tflite --target esp32
	$(BIN)/tflpack compress $(EXAMPLE) -o build/demo/small.tflite --target esp32 \
		--max-flash 12K --max-arena 12K --data $(SAMPLES)
	$(BIN)/tflpack verify build/demo/small.tflite --original $(EXAMPLE) --data $(SAMPLES)

test: $(VENV)/.installed $(VENV)/.developer
	$(BIN)/pytest -n auto --dist loadgroup

# mypy needs a folder named after the package, and the repository root may have any name.
lint: $(VENV)/.installed $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/tflpack
	for part in $(SOURCE); do ln -s ../../../$$part build/typed/tflpack/; done
	MYPYPATH=build/typed $(BIN)/mypy --strict --explicit-package-bases build/typed/tflpack

bench: $(VENV)/.installed $(VENV)/.developer
	for script in benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done

# Needs clang with its sanitizers. FUZZ holds the arguments, such as '--seconds 60 model rans'.
fuzz: $(VENV)/.installed $(VENV)/.developer
	PYTHONPATH=tests $(BIN)/python -m fuzz $(FUZZ)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml setup.py $(NATIVE) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q $(filter-out py.typed,$(SOURCE))
	touch $@

# The oracles and extras have no wheels for some hosts. Their tests then skip, except in CI.
# nncodec is built from source, and without its dependencies, which would bring in torch.
$(VENV)/.developer: pyproject.toml | $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev,oracles]' || \
		$(BIN)/pip install --quiet --editable '.[dev]'
	-$(BIN)/pip install --quiet --editable '.[nnef,onnx]'
	-$(BIN)/pip install --quiet atheris
	-$(BIN)/pip install --quiet --no-deps nncodec==2.1.3
	touch $@
