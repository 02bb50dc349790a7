# `make demo [GRAPH=file]` and `make test` each set up what they need in .venv/.
# `make deps [PYTHON=...]` adds what mac_ros needs to the python3 on PATH, and changes nothing there.

# The ROS wheels set their library path once and mark that in the environment. A mark inherited
# from another environment would keep those in .venv from doing so.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE
export GRAPH

.PHONY: demo deps test lint

demo:
	@sh tools/make_venv.sh
	@.venv/bin/mac_ros demo $${GRAPH:+"$$GRAPH"}

deps:
	@"$${PYTHON:-python3}" tools/install_deps.py

# A sourced ROS brings pytest plugins of its own, written for an older pytest.
# The live tests mostly wait for their nodes, so each core takes two workers.
WORKERS ?= $(shell n=$$(nproc); echo $$((n < 4 ? 2 * n : 8)))
test:
	@sh tools/make_venv.sh test
	@.venv/bin/python -m compileall -q mac_ros  # once, and not in each process that a test starts
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 .venv/bin/python -m pytest -p xdist -n $(WORKERS) --dist worksteal

lint:
	@sh tools/make_venv.sh test
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
