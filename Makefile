PYTHON ?= python3
BIN := .venv/bin
# One thread for each of pytest's worker processes.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4
# Training keeps one core busy, so `run` takes its next step on another. That step writes to a log,
# which is shown in its turn, or at once if the step fails.
TOGETHER := OMP_NUM_THREADS=1 $(MAKE) --no-print-directory -j2
into = >runs/$(1).log 2>&1 || ! cat runs/$(1).log

.PHONY: landau clean-readings interlaced shock
.PHONY: install run gas test test-slow lint docs bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[cluster,onnx,dev]'
	touch $@

run: install
	$(BIN)/python generate.py problem=rte_noisy
	@mkdir -p runs
	+@$(TOGETHER) landau clean-readings
	@cat runs/clean-readings.log
	+@$(TOGETHER) interlaced shock
	$(BIN)/closure-gather runs/landau runs/interlaced
	@cat runs/shock.log
	@echo "Pictures to open:"
	@ls -1 runs/landau/*.png runs/interlaced/*.png runs/gas-shock/cases/*.png

landau:
	$(BIN)/python train.py model=landau

clean-readings:
	$(BIN)/python generate.py $(call into,$@)

interlaced:
	$(BIN)/python train.py model.tuning_steps=0

shock:
	$(BIN)/closure-benchmark pretrained-argon --cases shock_mach4 --baselines navier_stokes r13 \
		--out runs/gas-shock --overwrite $(call into,$@)

gas: install
	$(BIN)/python generate.py problem=argon
	$(BIN)/python train.py model=gas
	@echo "Pictures to open:"
	@ls -1 data/argon_report/*.png runs/gas/*.png

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow --durations 10

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

# Building clawpack needs gfortran. Without the two rivals, their rows are left out.
bench: install
	-$(BIN)/python -m pip install -q -c constraints.txt -e '.[bench]'
	$(BIN)/python benchmarks/solver_speed.py
	$(BIN)/python benchmarks/start_up.py
