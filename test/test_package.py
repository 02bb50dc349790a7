"""The package as colcon installs it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("colcon"), reason="needs colcon")
def test_the_command_is_on_the_path_once_the_workspace_is_sourced(tmp_path):
    unshipped = shutil.ignore_patterns(".*", "test", "docs", "build", "install", "*.egg-info")
    shutil.copytree(ROOT, tmp_path / "src/mac_ros", ignore=unshipped)
    script = "colcon build >&2 && . install/setup.sh && command -v mac_ros && mac_ros evaluate -h"
    environment = {name: value for name, value in os.environ.items() if "COLCON" not in name}
    output = subprocess.check_output(["sh", "-c", script], cwd=tmp_path, env=environment, text=True)
    assert Path(output.splitlines()[0]) == tmp_path / "install/mac_ros/lib/mac_ros/mac_ros"
    assert "usage: mac_ros evaluate" in output
    for shipped in ("cmake/mac_rosConfig.cmake", "include/mac_ros/client.hpp"):
        assert (tmp_path / "install/mac_ros/share/mac_ros" / shipped).exists()
