PYTHON ?= python3
BIN := .venv/bin
FOLDERS := $(filter-out package,$(patsubst %/__init__.py,%,$(wildcard */__init__.py)))

.PHONY: demo check test compiled lint qualify benchmarks programs

SCREEN := $(DISPLAY)$(WAYLAND_DISPLAY)$(filter Darwin,$(shell uname))
demo: .venv/has-demo $(if $(SCREEN),.venv/has-monitor)
	$(BIN)/tofstream demo $(if $(SCREEN),--monitor)

# The quick half: tests/conftest.py marks the tests that start a process.
check:
	$(MAKE) -j2 lint compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m 'not process and not long'

# Many tests wait, so there is a worker more than cores.
test:
	$(MAKE) -j3 programs lint compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal -m 'not long'

compiled: .venv/has-dev
	$(BIN)/python -m compileall -q $(FOLDERS)
	$(BIN)/python -c 'from tofstream.station.warm_up import warm_up; warm_up()'

# mypy and the import rules need the folders under the one name that they are installed as.
lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/src && mkdir -p build/src/tofstream
	for path in $(FOLDERS) package/*.py; do ln -s "$(CURDIR)/$$path" build/src/tofstream/; done
	PYTHONPATH=build/src $(BIN)/lint-imports --no-cache --no-logo
	MYPYPATH=build/src $(BIN)/mypy -p tofstream

# The first drives the installed product; the second is the scientific studies. Both write build/qualification.md.
qualify: .venv/has-dev programs
	$(if $(STUDIES),,OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 -m long)
	$(BIN)/python benchmarks/qualify.py $(STUDIES)

benchmarks: .venv/has-dev
	$(BIN)/python benchmarks/qualify.py accuracy adversity adversity_real aerosol corbin formulas gases ptr_and_particles real_files \
		$(addprefix aerosol_flaws/,valve organics peaks air) particle_flaws/real_particles \
		$(addprefix archives/,open_year growing) delivery/year first_contact/unknown_files

# The tests that need one of these skip without it; in CI they fail.
PACKAGES := mosquitto prometheus prometheus-alertmanager chromium systemd openssl gcc libegl1 libgl1 libdbus-1-3 libfontconfig1 libglib2.0-0 libxkbcommon0 fonts-dejavu-core
programs:
	@! command -v dpkg >/dev/null || dpkg -s $(PACKAGES) >/dev/null 2>&1 || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo "sudo -n"); \
		$$sudo apt-get update -qq && \
		$$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $(PACKAGES); \
	} || echo "Could not install $(PACKAGES)."

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-demo .venv/has-monitor: .venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[demo,monitor,cluster,dev]'
	touch $@ .venv/has-demo .venv/has-monitor
