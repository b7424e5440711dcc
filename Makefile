PYTHON ?= python3
VENV ?= .venv
WORK ?= training/work
LOWEST = $(VENV)-lowest
QUICK_TESTS = tests/io/formats tests/io/storage/test_absent_data.py tests/cli/test_detect.py \
	tests/stages/detect/test_large_model.py tests/test_stored.py

.PHONY: demo test test-lowest lint docs weights

demo: $(VENV)/.installed
	$(VENV)/bin/scanmend restore examples/dusty.jpg --detect -o demo/restored.tif --preview demo/preview.png --overwrite

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest -q --numprocesses 2 --dist loadfile

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -q $(QUICK_TESTS)

lint: $(VENV)/.installed-test $(VENV)/.installed-lint $(VENV)/.installed-train node_modules/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports
	node_modules/.bin/eslint scanmend

docs: $(VENV)/.installed-docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning docs site

# make weights PICTURES=folder OUTLINES=outlines.json; see docs/training.md
MATERIAL = "$(PICTURES)" $(if $(OUTLINES),--outlines "$(OUTLINES)") @training/shipped.args $(OPTIONS)
weights: $(VENV)/.installed-train
	mkdir -p $(WORK)
	$(VENV)/bin/python -m training $(MATERIAL) --start training/weights.safetensors --frozen 0 --rate 0.25 --steps 2000 \
		--checkpoint $(WORK)/small.pt -o scanmend/stages/detect/weights.onnx
	$(VENV)/bin/python -m training.large $(MATERIAL) --work $(WORK) -o scanmend/stages/detect

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(VENV)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile -r $(LOWEST)/requirements.txt --editable . pytest hypothesis
	touch $@

node_modules/.installed: package.json
	npm install --silent --no-audit --no-fund --ignore-scripts --no-package-lock
	touch $@
