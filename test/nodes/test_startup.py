"""Whatever goes wrong while the libraries load, there is no traceback."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.command import environment
from support.graph_files import PLANAR

SETUP = (Path(__file__).parents[2] / "setup.py").read_text()
EXECUTABLES = {name: ends for name, *ends in re.findall(r'"(\w+) = ([\w.]+):(\w+)"', SETUP)}

# Signals itself in the middle of NumPy's import, and treats an interrupt as compiled code does.
SIGNALLED = """
import os, signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name.startswith("numpy."):
            sys.meta_path.remove(self)
            try:
                signal.raise_signal({number})
            except KeyboardInterrupt:
                raise ImportError("initialization failed")

signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
sys.meta_path.insert(0, Finder())
"""

OLD_GTSAM = """
import sys, numpy
from importlib import metadata
metadata.version = lambda name, real=metadata.version: "4.2" if name == "gtsam" else real(name)
"""


def run(prelude, name, form, *words, **options):
    """As the installed executable does, or as `python -m` does."""
    if form == "executable":
        code = "from {0} import {1}; sys.exit({1}())".format(*EXECUTABLES[name])
    else:
        module = name if name == "mac_ros" else f"mac_ros.nodes.{name}"
        code = f"import runpy; runpy.run_module({module!r}, run_name='__main__')"
    command = [sys.executable, "-c", prelude + code, *words]
    return subprocess.run(
        command, env=environment(), capture_output=True, text=True, timeout=60, **options
    )


@pytest.mark.parametrize("form", ["executable", "module"])
@pytest.mark.parametrize("name", ["sparsifier_node", "backend_node"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_starting_node_quietly(name, form, number):
    pytest.importorskip("rclpy")
    result = run(SIGNALLED.format(number=int(number)), name, form)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("form", ["executable", "module"])
def test_ctrl_c_ends_a_starting_command_in_one_line(form):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as silent:
        prelude = SIGNALLED.format(number=int(signal.SIGINT))
        result = run(prelude, "mac_ros", form, "convert", "-", "-", stdin=silent.stdout)
    assert (result.returncode, result.stderr) == (130, "mac_ros: interrupted\n")


def test_a_repeat_of_ctrl_c_that_misses_a_read_is_followed_by_another():
    """A signal that comes just before a system call does not interrupt it."""
    prelude = SIGNALLED.format(number=int(signal.SIGINT))
    prelude += "kills = [signal.pthread_kill, lambda *_: None]\n"
    prelude += "signal.pthread_kill = lambda *a: (kills.pop() if kills[1:] else kills[0])(*a)\n"
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as silent:
        result = run(prelude, "mac_ros", "module", "convert", "-", "-", stdin=silent.stdout)
    assert result.returncode == 130


@pytest.mark.parametrize(("command", "status"), [("replay", 0), ("sparsify", 130)])
def test_a_ctrl_c_that_was_put_off_is_not_lost_to_an_early_end(command, status):
    prelude = SIGNALLED.format(number=int(signal.SIGINT))
    prelude += "signal.pthread_kill = lambda *_: None\n"  # no repeat of it comes before the end
    result = run(prelude, "mac_ros", "executable", command, "missing.g2o")
    assert result.returncode == status and "Traceback" not in result.stderr


def test_gtsam_4_2_beside_numpy_2_is_one_line_where_gtsam_is_needed(tmp_path):
    pytest.importorskip("numpy", minversion="2")
    pytest.importorskip("rclpy")
    (graph := tmp_path / "graph.g2o").write_text(PLANAR)
    for name, *words in (["backend_node"], ["mac_ros", "evaluate", graph, "-o", tmp_path / "out"]):
        result = run(OLD_GTSAM, name, "executable", *words)
        [line] = result.stderr.splitlines()
        assert result.returncode == 1 and "GTSAM 4.2 crashes" in line and "pip install" in line
    assert run(OLD_GTSAM, "mac_ros", "module", "sparsify", graph, "--budget", "1").returncode == 0


def test_a_node_without_its_packages_says_what_to_run():
    result = run("import sys; sys.modules['scipy'] = None\n", "backend_node", "executable")
    [line] = result.stderr.splitlines()
    assert result.returncode == 1 and "make deps" in line
