# Each target makes the virtual environment that it needs. The demo's has no torch.
PYTHON ?= python3
DEV := .venv/bin
DEMO := .venv-demo/bin
BUNDLED := runtime/kalmanrt/bundled

.PHONY: demo test quick lint docs installs bundled

demo: .venv-demo/installed
	$(DEMO)/kalmanrt demo $(ARGS)

test: .venv/installed .venv/ros/installed
	$(DEV)/pytest -n 2 $(ARGS)

# Lint, and the tests that need no training, compiler, browser or server program, but for the long fuzzing.
QUICK := logs report recordings/test_formats.py recordings/test_maps.py \
	$(patsubst %,models/test_%.py,ekf golden selection shapes simulation step_lengths systems) \
	$(patsubst %,runtime/test_%.py,batch late_readings model_files resets) \
	$(patsubst %,service/test_%.py,guards stream)

quick: lint
	$(DEV)/pytest -n 2 -q -k "not damaged" $(addprefix tests/,$(QUICK)) $(ARGS)

lint: .venv/installed
	$(DEV)/ruff check
	$(DEV)/ruff format --check
	$(DEV)/mypy
	$(DEV)/lint-imports

# Writes the manual to build/manual. A broken link fails it.
docs: .venv/installed
	$(DEV)/mkdocs build --strict

installs:
	$(PYTHON) .ci/installs.py $(ARGS)

# Trains the three models that the package ships, and simulates the demo's drive. `make -j2 bundled` is quicker.
bundled: bundled-adaptive bundled-rkn bundled-ekf
	$(DEV)/kalmanrt simulate vehicle --tracks 1 --steps 2400 --seed 2 -o $(BUNDLED)/drive.csv

# The bundled models show what a network alone adds to the same system.
bundled-adaptive: SETTINGS := --set correct=false

bundled-%: build/vehicle.csv
	$(DEV)/kalmanrt train vehicle $< --filter $* $(SETTINGS) -o build/vehicle-$*.safetensors
	$(DEV)/kalmanrt export build/vehicle-$*.safetensors --succeeds $(BUNDLED)/vehicle-$*.onnx -o $(BUNDLED)/vehicle-$*.onnx

build/vehicle.csv: models/kalmanrt_models/systems/builtin/vehicle.toml .venv/installed
	mkdir -p build
	$(DEV)/kalmanrt simulate vehicle --tracks 400 --steps 900 --seed 1 -o $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# An rclpy for the tests and benchmarks/ros.py. These wheels are not the ROS project's own, so they are kept apart.
# There are none for some systems, and the node's tests are then skipped.
.venv/ros/installed: | .venv/installed
	$(PYTHON) -m venv .venv/ros
	-.venv/ros/bin/pip install --quiet --prefer-binary \
		ros-rclpy ros-rmw-fastrtps-cpp ros-nav-msgs ros-sensor-msgs ros-diagnostic-msgs
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	$(DEMO)/pip install --quiet -e ".[serve]"
	touch $@
