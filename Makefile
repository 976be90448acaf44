# Every target sets up what it needs in its own virtual environment, $(VENV).
PYTHON ?= python3
VENV ?= .venv

BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check
# A process for each core, but only a few, since the tests start threads and clusters of their own.
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
KERNELS = $(shell find sklearn_asaga/_kernels -name '*.pyx' -o -name '*.pxi' -o -name '*.h')

.PHONY: help demo test test-slow doc lint sanitize benchmark wheel clean
.PRECIOUS: $(VENV)/.with-%

help:
	@echo "make demo [DATA=file.svm]   fit both engines beside scikit-learn's saga"
	@echo "make test [ARGS=...]        run the tests; ARGS go to pytest"
	@echo "make test-slow [ARGS=...]   run the long sweeps, which make test leaves out"
	@echo "make doc                    build the manual in doc/_build/html"
	@echo "make lint                   run ruff, cython-lint and mypy"
	@echo "make sanitize [ARGS=...]    run the kernel tests under AddressSanitizer and UBSan"
	@echo "make benchmark [ARGS=...]   race against other libraries; try ARGS=--help"
	@echo "make wheel                  build an sdist and a manylinux wheel in dist/"
	@echo "make clean                  remove the environment and everything built"

# The file's name goes through the environment, so that spaces and quotes in it survive.
demo: export DEMO_FILE := $(patsubst ~/%,$(HOME)/%,$(value DATA))
demo: $(VENV)/.with-demo
	@$(BIN)/python -m examples.demo $${DEMO_FILE:+-- "$$DEMO_FILE"}

test: $(VENV)/.with-test
	$(PYTEST) $(ARGS)

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow $(ARGS)

doc: $(VENV)/.with-doc
	$(BIN)/python -m sphinx --fail-on-warning --keep-going --quiet --fresh-env doc doc/_build/html

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(KERNELS))
	$(BIN)/mypy

sanitize: $(VENV)/.with-test
	.ci/sanitize $(BIN)/python $(ARGS)

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks.race $(ARGS)

# "build" makes the sdist, then makes the wheel from that alone. auditwheel copies OpenMP into it.
wheel: $(VENV)/.created
	$(INSTALL) build auditwheel patchelf
	rm -rf build/unrepaired
	$(BIN)/python -m build --outdir build/unrepaired
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/unrepaired/*.whl
	cp build/unrepaired/*.tar.gz dist

clean:
	rm -rf .venv build dist doc/_build *.egg-info
	rm -f sklearn_asaga/_kernels/*.c sklearn_asaga/_kernels/*.so

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed: name one with make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.built: $(VENV)/.created pyproject.toml setup.py $(KERNELS)
	$(INSTALL) --editable .
	@touch $@

# Naming the package that is already installed adds an extra without compiling again.
$(VENV)/.with-%: $(VENV)/.built
	$(INSTALL) "sklearn-asaga[$*]"
	@touch $@
