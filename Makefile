PYTHON ?= python3
# More than the cores, since tests often wait.
JOBS ?= 4
COMMIT ?= HEAD
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: help install demo kernels test test-frr test-versions test-lowest test-newest bench lint format release
.DEFAULT_GOAL := help

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

install: .venv/.full ## Create .venv with the geminet command, training included

demo: .venv/.runtime ## Watch the daemon route around a failure; ARGS go to geminet demo
	$(BIN)/geminet demo $(ARGS)

# Ahead of the tests, or each worker would compile the same ones.
kernels: .venv/.dev
	@$(BIN)/python -m compileall -q controller  # Tests start Python hundreds of times.
	@$(BIN)/python -c 'import runpy; runpy.run_path("deploy/image/compile_kernels.py")["run_every_kernel"]()'

test: kernels examples/node/node_modules/.ready ## Run the tests; ARGS go to pytest
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder $(ARGS)

test-frr: .venv/.dev .frr/.ready ## As root, learn a topology from real IS-IS in namespaces
	unshare --net $(BIN)/python -m pytest tests/routers/with_frr.py $(ARGS)

test-versions: test-lowest test-newest ## Test with the lowest declared versions, and with the newest

# Between them, these tests use every dependency but torch, whose version is pinned.
# The one that is left out needs protoc, and judges no dependency.
test-lowest test-newest: TESTS ?= tests/api/test_grpc.py tests/api/test_limits.py tests/api/test_rest.py \
	tests/api/test_security.py tests/daemon/test_observability.py tests/formats/syntax \
	tests/formats/test_every_format.py tests/formats/topologies/test_inventories.py \
	tests/learning/test_checkpoint.py tests/library/test_solve.py tests/api/test_forwarding.py
test-lowest: PINS := $(PYTHON) harness/declared.py
test-newest: PINS := true
test-lowest test-newest: test-%:
	$(PYTHON) -m venv --clear .venv-$*
	$(PINS) >.venv-$*/pins.txt
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --no-compile -c .venv-$*/pins.txt \
		-e '.[parquet,xlsx]' httpx hypothesis networkx pandas pytest scipy trustme
	.venv-$*/bin/python -m pytest $(TESTS) --deselect tests/api/test_grpc.py::test_generated_code_is_current $(ARGS)

bench: .venv/.dev .venv-peers/.ready ## Measure, and rewrite the figures in docs/; ARGS name benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/.dev ## Check style, types and the layering of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.dev ## Sort imports and format the code
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

release: .venv/.dev ## Record what COMMIT promises, for the tests to hold later versions to
	$(BIN)/python -m tests.releases.record $(COMMIT)

# pip comes last in a new environment, so a half-made one is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Geminet needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Geminet into .venv"
	$(INSTALL) -e .
	@touch $@

.venv/.full: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Geminet, torch and the readers of Parquet and Excel into .venv"
	$(INSTALL) -e '.[parquet,torch,xlsx]'
	@touch $@ .venv/.runtime

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Geminet and its development tools into .venv"
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/.runtime .venv/.full

# Apart, since OR-Tools needs an older protobuf than Geminet does.
.venv-peers/.ready: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	@touch $@

# Only a recent FRR speaks BGP-LS, so Debian unstable's is unpacked into a private root.
.frr/.ready:
	mkdir -p .frr
	debootstrap --download-only --variant=minbase --include=frr sid .frr/download
	for package in .frr/download/var/cache/apt/archives/*.deb; do dpkg-deb -x $$package .frr/root; done
	rm -r .frr/download
	@touch $@

# Without npm the other tests can still run, and that of the Node.js example says why it skips.
examples/node/node_modules/.ready: examples/node/package.json
	-cd examples/node && npm install --silent --no-audit --no-fund && touch node_modules/.ready
