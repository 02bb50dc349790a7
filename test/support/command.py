"""Run the mac_ros command as a user does."""

import os
import subprocess
import sys
from pathlib import Path

COMMAND = [sys.executable, "-m", "mac_ros"]


def environment():
    """Ours, with this checkout importable from any folder."""
    folders = [str(Path(__file__).resolve().parents[2]), os.environ.get("PYTHONPATH")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}


def run_command(*words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 120} | options
    return subprocess.run([*COMMAND, *map(str, words)], env=environment(), **options)
