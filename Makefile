# OUT=dir, SEED=n and RANKS=n apply to every run. FLAGS="..." goes to the command, and from there to PETSc.
OUT ?= figures
SEED ?= 0
RANKS ?= 1
MEMBERS ?= 1
FLAGS ?=

export OUT SEED RANKS MEMBERS SIZES SIZES_3D POOLS RANK_COUNTS LAUNCHER
export OMP_NUM_THREADS := 1
# Open MPI refuses root, and more ranks than cores, without these. Versions 4 and 5 name the last differently.
MPI_SETTINGS = OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

# Values reach the shell through the environment, so spaces and quotes in them stay text.
WITH_PYTHON = python=$$(scripts/python.sh $(EXTRAS)) &&
SRFIRE = $(WITH_PYTHON) exec "$$python" -m suites
OPTIONS = --out "$$OUT" --seed "$$SEED" --ranks "$$RANKS" --members "$$MEMBERS" $(STUDY) $(FLAGS)
STUDY = --sizes "$$SIZES" --sizes-3d "$$SIZES_3D" --pools "$$POOLS" --rank-counts "$$RANK_COUNTS" --launcher="$$LAUNCHER"
# Listing and checking names need no Firedrake, so they do not wait for a build.
ANY_PYTHON = if python3 -c "import tomllib" 2>/dev/null; then python=python3; else python=$$(scripts/python.sh); fi &&

.PHONY: help python demo list tables report test test-complex lint FORCE

help:
	@echo "make demo        refine a space for new Darcy loads, and reduce a thermal fin for new coefficients"
	@echo "make test        run all tests, on 1, 2 and 3 ranks"
	@echo "make test-complex  run the library's tests on a complex PETSc, which it builds once"
	@echo "make lint        run ruff, mypy and import-linter"
	@echo "make list        list the tables and figures, with their run times"
	@echo "make table-X     recompute table X; make figure-X does the same for a figure"
	@echo "make tables      recompute everything that is not up to date"
	@echo "make report      write one HTML page over all the results in OUT"
	@echo "make -s python   set up if need be, and print the interpreter in use"
	@echo "Runs take OUT=dir, SEED=n, RANKS=n, MEMBERS=n and FLAGS=\"--quick -log_view\"."
	@echo "bench-scaling also takes the lists SIZES, SIZES_3D, POOLS and RANK_COUNTS, and a LAUNCHER."

python:
	@scripts/python.sh

demo:
	@$(SRFIRE) demo $(OPTIONS)

list:
	@$(ANY_PYTHON) "$$python" -m suites list

table-bench-many-query table-bench-parametric: EXTRAS = bench
table-helmholtz-3d-mfem-target table-helmholtz-3d-adaptive-hp table-mfem-external-control: EXTRAS = mfem
table-external-direct-sr $(addprefix figure-external-maxwell-,convergence fields amortization): EXTRAS = mfem
tables: EXTRAS = bench mfem
tables:
	@$(SRFIRE) tables $(OPTIONS)

report:
	@$(ANY_PYTHON) "$$python" -m suites report --out "$$OUT" $(FLAGS)

table-% figure-%: export NAME = $*
table-%: FORCE
	@$(ANY_PYTHON) "$$python" -m suites table "$$NAME" --dry-run $(OPTIONS)
	@$(SRFIRE) table "$$NAME" $(OPTIONS)

figure-%: FORCE
	@$(ANY_PYTHON) "$$python" -m suites figure "$$NAME" --dry-run $(OPTIONS)
	@$(SRFIRE) figure "$$NAME" $(OPTIONS)

# The serial tests mostly compile kernels, so two processes share them, each with an MPI of its own.
test: EXTRAS = test bench mfem
test:
	@$(WITH_PYTHON) export $(MPI_SETTINGS) && \
	OMPI_MCA_ess_singleton_isolated=1 "$$python" -m pytest -q -n 2 --dist loadfile -m "not parallel or parallel[1]" && \
	for ranks in 2 3; do mpiexec -n $$ranks "$$python" -m pytest -q -m "parallel[match]" || exit 1; done

test-complex:
	@SRFIRE_SCALAR=complex $(MAKE) --no-print-directory test EXTRAS=test

lint: EXTRAS = lint
lint:
	@$(WITH_PYTHON) "$$python" -m ruff check . && "$$python" -m ruff format --check . && "$$python" -m mypy && \
	"$$python" -c "from importlinter.cli import lint_imports_command as main; main()"
