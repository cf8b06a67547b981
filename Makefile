PYTHON ?= python3
VENV ?= .venv
OUT ?= out
# The landmark table for the paper's callosum experiments.
CALLOSUM ?= sample_data/synthetic_callosa.csv

BIN := $(VENV)/bin
SLDDMM := $(BIN)/slddmm
PAPER := $(OUT)/paper
JUDGE = SLDDMM=$(abspath $(SLDDMM)) $(BIN)/python -m benchmarks.validation.judge --fit fit-linear $(SLDDMM_DATA)/sets/*.csv \
	$(patsubst %,$(SLDDMM_DATA)/more/%.csv,otoliths hearts mouse_molars larval_tails)

.PHONY: demo quick test lint wheel oldest paper bench validate figures clean FORCE
.DELETE_ON_ERROR:

demo: $(OUT)/demo.png

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

quick: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow and not validation"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.base
	bash .ci/check-install $(abspath $(BIN)/python)

oldest: $(VENV)/.base
	bash .ci/check-oldest $(abspath $(BIN)/python)

bench: $(addprefix bench-,validation.registration validation.clinical validation.scans timing.peers timing.cohorts timing.commands)

bench-%: $(VENV)/.bench
	$(BIN)/python -m benchmarks.$*

validate: $(VENV)/.dev
	$(BIN)/pytest -s -m validation --brute-force
	$(BIN)/python -m benchmarks.validation.calibration
	$(BIN)/python -m benchmarks.validation.schemes
	$(BIN)/python -m benchmarks.validation.large
	$(if $(SLDDMM_DATA),$(JUDGE) --seed 0 && $(JUDGE) --seed 1)
	$(BIN)/python -m benchmarks.validation.rivals
	$(BIN)/python -m benchmarks.validation.convergence
	$(BIN)/python -m benchmarks.validation.standard_errors
	$(BIN)/python -m benchmarks.validation.plain_config
	$(BIN)/python -m benchmarks.timing.proposals
	$(BIN)/python -m benchmarks.timing.em_time
	$(BIN)/python -m benchmarks.validation.study
	$(BIN)/python -m benchmarks.validation.sliding
	$(BIN)/python -m benchmarks.validation.classify
	$(BIN)/python -m benchmarks.validation.warps
	$(BIN)/python -m benchmarks.validation.series

clean:
	rm -rf $(OUT) build dist

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

$(OUT)/demo.h5: sample_data/fit.yaml sample_data/synthetic_callosa.csv | $(VENV)/.base
	mkdir -p $(@D)
	$(SLDDMM) fit-em $< -o $@

$(OUT)/demo.png: $(OUT)/demo.h5
	$(SLDDMM) plot $< -o $@

# The paper's five experiments. A figure is named <result>.<plot kind>.png.

FIGURES := ellipse_moments.moments.png ellipse_moments.trace.png ellipse_bridge.guide.png \
	callosum_em.data.png callosum_em.density.png callosum_em.trace.png \
	callosum_moments.covariances.png callosum_moments.trace.png \
	callosum_bridge.bridges.png callosum_bridge.animation.gif

paper: $(addprefix $(PAPER)/,$(FIGURES))

$(PAPER)/ellipses.h5: configs/paper/ellipses.yaml | $(VENV)/.base
	mkdir -p $(@D)
	$(SLDDMM) simulate $< -o $@

ELLIPSES = --set data.path=$(PAPER)/ellipses.h5 --set model.from=$(PAPER)/ellipses.h5

$(PAPER)/ellipse_moments.h5: configs/paper/ellipse_moments.yaml $(PAPER)/ellipses.h5
	$(SLDDMM) fit-moments $< $(ELLIPSES) -o $@

$(PAPER)/ellipse_bridge.h5: configs/paper/ellipse_bridge.yaml $(PAPER)/ellipses.h5
	$(SLDDMM) bridge $< $(ELLIPSES) -o $@

# Holds the table's name, and is rewritten only when that changes, so that naming another table refits.
ifneq ($(shell cat $(PAPER)/table 2>/dev/null),$(CALLOSUM))
$(PAPER)/table: FORCE
endif
$(PAPER)/table: $(CALLOSUM)
	mkdir -p $(@D) && echo '$(CALLOSUM)' > $@

$(PAPER)/callosum_em.h5: configs/paper/callosum_em.yaml $(PAPER)/table | $(VENV)/.base
	$(SLDDMM) fit-em $< --set data.path=$(CALLOSUM) -o $@

$(PAPER)/callosum_moments.h5: configs/paper/callosum_moments.yaml $(PAPER)/table | $(VENV)/.base
	$(SLDDMM) fit-moments $< --set data.path=$(CALLOSUM) -o $@

$(PAPER)/callosum_bridge.h5: configs/paper/callosum_bridge.yaml $(PAPER)/callosum_em.h5
	$(SLDDMM) bridge $< --set data.path=$(CALLOSUM) --set model.from=$(word 2,$^) -o $@

$(PAPER)/ellipse_moments.moments.png: OVERLAY = --truth $(PAPER)/ellipses.h5

.SECONDEXPANSION:
$(addprefix $(PAPER)/,$(FIGURES)): $$(basename $$(basename $$@)).h5
	$(SLDDMM) plot $< --kind $(subst .,,$(suffix $(basename $@))) $(OVERLAY) -o $@

# Refresh the pictures in the docs. That of the report needs Chromium.

WARP = $(SLDDMM) warp $< $(OUT)/example/damaged.png --from $(OUT)/example/damaged.csv --pixel-size 0.2 --y-up --keep-pose

$(OUT)/study.h5: | $(VENV)/.base
	$(SLDDMM) init --example --force -o $(OUT)/example
	$(SLDDMM) fit-em $(OUT)/example/synthetic_study.csv --covariates $(OUT)/example/synthetic_covariates.csv -o $@

$(OUT)/growth.h5: $(OUT)/study.h5
	$(SLDDMM) fit-em $(OUT)/example/synthetic_growth.csv --covariates $(OUT)/example/synthetic_visits.csv --time age --effects 'sex*age' -o $@

$(OUT)/masks.h5: $(OUT)/study.h5 | $(VENV)/.dev
	$(SLDDMM) register $(OUT)/example/masks --covariates $(OUT)/example/synthetic_patients.csv --align similarity --set register.points=400 -o $(OUT)/registered.h5
	$(SLDDMM) test $(OUT)/registered.h5 -o $@

figures: $(OUT)/demo.h5 $(OUT)/study.h5 $(OUT)/growth.h5 $(OUT)/masks.h5 demo paper $(VENV)/.dev
	$(WARP) --template -o $(OUT)/average.png
	$(WARP) --mode 1 --sd 3 -o $(OUT)/mode.png
	$(SLDDMM) plot $(OUT)/study.h5 --kind effects -o docs/figures/study.effects.png
	$(SLDDMM) plot $(OUT)/masks.h5 --kind effects --by group -o docs/figures/masks.effects.png
	$(SLDDMM) plot $(OUT)/growth.h5 --links '[[1..10, 1]]' -o docs/figures/growth.png
	$(SLDDMM) report $(OUT)/study.h5 -o $(OUT)/study.html
	$(BIN)/python docs/pictures.py $(OUT)
	cp $(OUT)/demo.png $(addprefix $(PAPER)/,$(FIGURES)) docs/figures/
