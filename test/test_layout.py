"""Imports point one way, and each heavy library has its home."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

from support.command import environment

PACKAGE = Path(__file__).parents[1] / "mac_ros"
LAYERS = [
    "spectral",
    "selection",
    "geometry",
    "graph",
    "estimation",
    "outliers forgetting",
    "online sources",
    "backend",
    "formats",
    "maps",
    "evaluation",
    "nodes",
    "cli",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
HOMES = {
    "rclpy": "nodes",
    "matplotlib": "evaluation",
    "rosbags": "formats",
    "gtsam": "backend evaluation",
    "sksparse": "spectral",
}


def imports():
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
                yield path, path.relative_to(PACKAGE).parts[0], name.split(".")


def test_imports_point_downwards():
    for path, folder, name in imports():
        if name[0] == "mac_ros" and len(name) > 1 and name[1] != folder:
            assert HEIGHT.get(name[1], -1) < HEIGHT[folder], path


def test_each_library_is_imported_only_in_its_home():
    for path, folder, name in imports():
        assert folder in HOMES.get(name[0], folder).split(), path


def test_the_package_imports_neither_ros_nor_gtsam():
    code = "import sys, mac_ros; mac_ros.Sparsifier(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True)
    assert not {"rclpy", "gtsam", "matplotlib", "rosbags"} & set(loaded.split())


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in PACKAGE.rglob("*.py"))
    assert {name for name, count in names.items() if count > 1} == {"__init__.py", "settings.py"}


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1 and name[0] != "_"] == []
