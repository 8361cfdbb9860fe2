# The targets install what is missing. Elsewhere than on Debian or Ubuntu, see the README.
PYTHON ?= /usr/bin/python3
VENV ?= .venv
VENV_1_7 = $(VENV)-1.7
# Few of the libraries' modules are ever imported, and Python compiles those then.
INSTALL = install --quiet --no-compile --constraint constraints.txt
unexport PYTHONDONTWRITEBYTECODE
PIP = $(VENV)/bin/pip $(INSTALL)
PYTEST = bin/pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder
# What touches AequilibraE. It is tested on 1.7 as well. Saving goes by the format, and 2.0 tests both.
OF_HOST = project estimator/test_time_fields.py output/test_reuse.py \
	$(addprefix routes/test_paths.py::test_,delay_functions_are_aequilibraes equilibrium_is_aequilibraes) \
	$(addprefix released/test_format_1.py::test_,it_opens_whole its_hook_runs) \
	$(addprefix interface/test_jobs.py::test_,the_run_module aeq_run) \
	forecasting/test_forecast.py::test_a_scheme_with_a_new_and_a_closed_road \
	test_docs.py::test_the_example_and_its_script_on_1_7
QUICK = routes read forecasting released $(addprefix estimator/test_,paper.py solvers.py weights.py)

# $(call apt,PACKAGES) installs those that are missing.
apt = if command -v dpkg >/dev/null && [ "$$(dpkg -s $(1) 2>/dev/null | grep -c 'ok installed')" != $(words $(1)) ]; then \
	sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update -qq && \
	$$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $(1) >/dev/null; fi

.PHONY: demo test test-2.0 test-1.7 quick lint compiled system browser-and-qgis

demo: $(VENV)/installed
	$(VENV)/bin/aeq-odpfe example example_project

test: test-2.0 test-1.7

test-2.0: compiled $(VENV_1_7)/installed browser-and-qgis
	OTHER_PYTHON=$(abspath $(VENV_1_7))/bin/python $(VENV)/$(PYTEST)

test-1.7: compiled $(VENV_1_7)/installed
	OTHER_PYTHON=$(abspath $(VENV))/bin/python $(VENV_1_7)/bin/pytest -q $(addprefix tests/,$(OF_HOST)) \
		--deselect tests/output/test_reuse.py::test_a_changed_project_or_setting_is_assigned_anew \
		--deselect tests/project/test_saving.py --deselect tests/project/test_guard.py \
		--deselect tests/project/test_windows.py

quick: $(VENV)/tools $(VENV_1_7)/installed
	OTHER_PYTHON=$(abspath $(VENV_1_7))/bin/python $(VENV)/$(PYTEST) $(addprefix tests/,$(QUICK))

lint: $(VENV)/tools
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

system:
	@$(call apt,python3-venv libsqlite3-mod-spatialite)

browser-and-qgis: | system
	@$(call apt,git chromium fonts-dejavu-core python3-qgis qgis-providers)

$(VENV)/tools: $(VENV)/installed
	$(PIP) --editable '.[test,lint]'
	touch $@

# Otherwise each of the tests' workers would compile the same kernels.
compiled: $(VENV)/tools
	$(VENV)/bin/python -m compileall -q aeq_odpfe
	$(VENV)/bin/pytest -q tests/forecasting/test_against_real_drivers.py

$(VENV)/installed: pyproject.toml constraints.txt | system
	$(PYTHON) -m venv $(VENV)
	$(PIP) aequilibrae==2.0.0 --editable .
	touch $@

$(VENV_1_7)/installed: pyproject.toml constraints.txt | system
	$(PYTHON) -m venv $(VENV_1_7)
	$(VENV_1_7)/bin/pip $(INSTALL) aequilibrae==1.7.2 --editable '.[test]'
	touch $@
