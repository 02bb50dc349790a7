"""Real generated message packages for the live tests: pose_graph_tools_msgs and tf2_msgs.

A package that is installed is used as it is. Otherwise it is generated once, from its field list,
and kept in the Python environment. That takes cmake, make, a C++ compiler and either a sourced ROS
or the wheels of the extra `ros-test`.
"""

import ctypes
import fcntl
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from mac_ros.formats.bags.definitions import FIELDS

PACKAGES = {
    "pose_graph_tools_msgs": FIELDS["pose_graph_tools_msgs"],
    "tf2_msgs": {"TFMessage": "geometry_msgs/TransformStamped[] transforms"},
}

PACKAGE_XML = """<package format="3">
  <name>{name}</name><version>0.0.0</version><description>For tests</description>
  <maintainer email="tests@example.org">tests</maintainer><license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""

CMAKE_LISTS = """cmake_minimum_required(VERSION 3.15)
project({name})
set(CMAKE_INSTALL_RPATH "${{CMAKE_INSTALL_PREFIX}}/lib")
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
# The wheels name the Python and NumPy headers of the machine that built them.
foreach(package builtin_interfaces std_msgs geometry_msgs)
  set(target ${{package}}::${{package}}__rosidl_generator_py)
  if(TARGET ${{target}})
    set_target_properties(${{target}} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "{includes}")
  endif()
endforeach()
rosidl_generate_interfaces({name} {files} DEPENDENCIES std_msgs geometry_msgs)
ament_package()
"""


def is_installed(package):
    return importlib.util.find_spec(package) is not None


def require(package):
    """Skip the test unless this package can be provided."""
    if obstacle := provide(package):
        pytest.skip(obstacle)


@cache
def provide(package):
    """Let this process and its later children import the package. Gives the obstacle, if any."""
    if is_installed(package):
        return ""
    if missing := [tool for tool in ("cmake", "make", "c++") if not shutil.which(tool)]:
        return f"generating {package} needs {' and '.join(missing)}"
    try:
        prefix = _built(package)
    except subprocess.CalledProcessError as error:
        return f"cannot generate {package}: {' '.join(error.stderr.split())[-600:]}"
    sys.path.append(str(prefix / "python"))
    os.environ["PYTHONPATH"] = _prepended("PYTHONPATH", [prefix / "python"])
    os.environ["LD_LIBRARY_PATH"] = _prepended("LD_LIBRARY_PATH", [prefix / "lib"])
    # This process read its library path when it started, but finds by name what is already loaded.
    for library in sorted((prefix / "lib").glob("*.so")):
        ctypes.CDLL(str(library))
    return ""


def _prepended(variable, folders):
    return os.pathsep.join(filter(None, [*map(str, folders), os.environ.get(variable)]))


def _built(package):
    recipe = repr((PACKAGES[package], CMAKE_LISTS, sys.version, np.__version__, sys.prefix))
    own_environment = sys.prefix != sys.base_prefix and os.access(sys.prefix, os.W_OK)
    home = Path(sys.prefix) if own_environment else Path(__file__).parents[2] / ".pytest_cache"
    prefix = home / "interfaces" / f"{package}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    prefix.mkdir(parents=True, exist_ok=True)
    with (prefix / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "complete").exists():
            with tempfile.TemporaryDirectory() as scratch:
                _build(package, Path(scratch), prefix)
            (prefix / "complete").touch()
    return prefix


def _build(package, source, prefix):
    (source / "msg").mkdir()
    for name, fields in PACKAGES[package].items():
        (source / "msg" / f"{name}.msg").write_text(fields.replace(", ", "\n") + "\n")
    files = " ".join(f"msg/{name}.msg" for name in PACKAGES[package])
    includes = f"{sysconfig.get_path('include')};{np.get_include()}"
    (source / "package.xml").write_text(PACKAGE_XML.format(name=package))
    (source / "CMakeLists.txt").write_text(
        CMAKE_LISTS.format(name=package, files=files, includes=includes)
    )
    configure = [
        *("cmake", "-S", source, "-B", source / "build", "-DBUILD_TESTING=OFF"),
        f"-DCMAKE_INSTALL_PREFIX={prefix}",
        f"-DPython3_EXECUTABLE={sys.executable}",
        "-DPYTHON_INSTALL_DIR=python",
    ]
    install = ["cmake", "--build", source / "build", "--target", "install", "--parallel", "2"]
    variables = {n: _prepended(n, [sys.prefix]) for n in ("AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH")}
    for command in (configure, install):
        subprocess.run(
            command, env=os.environ | variables, capture_output=True, text=True, check=True
        )
