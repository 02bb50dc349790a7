"""Install what mac_ros needs and this Python lacks, and change nothing that is there.

ROS's messages are compiled against the system's NumPy and its test plugins are written for the
system's pytest, so every package that is installed is pinned while pip works. This file runs
before anything is installed: it needs only the standard library and pip.
"""

import ast
import importlib
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import tempfile
from importlib import metadata
from pathlib import Path

SETUP = Path(__file__).resolve().parents[1] / "setup.py"

if sys.version_info < (3, 10):  # noqa: UP036
    sys.exit(f"mac_ros needs Python 3.10 or newer, and {sys.executable} is older")
try:
    from pip._vendor.packaging.requirements import Requirement
    from pip._vendor.packaging.utils import canonicalize_name
    from pip._vendor.packaging.version import InvalidVersion, Version
except ImportError:
    sys.exit(f"{sys.executable} has no pip: sudo apt install python3-pip")


def main() -> int:
    needed, optional = requirements()
    before = installed()
    # GTSAM comes last, since NumPy decides which one fits.
    for requirement in sorted(missing(needed), key=lambda r: r.name == "gtsam"):
        if requirement.name == "gtsam":
            install_gtsam(requirement)
        elif missing([requirement]):  # it may have come with another
            pip_install(str(requirement))
    for requirement in missing(requirements_of("rosbags")):  # after pip install --no-deps
        pip_install(str(requirement))
    for requirement in missing(optional):
        install_cholmod(requirement)
    added = [f"{name} {version}" for name, version in installed().items() if name not in before]
    say(f"installed {', '.join(sorted(added)) or 'nothing'} for {sys.executable}")
    needed += missing(requirements_of("rosbags"))
    troubles = list(filter(None, map(trouble, needed))) or last_line_of_failure(
        "from mac_ros.backend import check_gtsam; check_gtsam(); import gtsam"
    )
    for text in troubles:
        say(f"error: {text}")
    return 1 if troubles else 0


def requirements() -> tuple[list[Requirement], list[Requirement]]:
    """Those of setup.py that apply here: the needed ones, and those for CHOLMOD."""
    given = {
        node.arg: ast.literal_eval(node.value)
        for node in ast.walk(ast.parse(SETUP.read_text("utf-8")))
        if isinstance(node, ast.keyword) and node.arg in ("install_requires", "extras_require")
    }
    needed, optional = (
        [r for r in map(Requirement, texts) if not r.marker or r.marker.evaluate()]
        for texts in (given["install_requires"], given["extras_require"]["cholmod"])
    )
    return needed, optional


def requirements_of(name: str) -> list[Requirement]:
    """What a package asks for here, if it is installed, without its extras."""
    texts = metadata.requires(name) if name in installed() else None
    asked = map(Requirement, texts or ())
    return [r for r in asked if not r.marker or r.marker.evaluate({"extra": ""})]


def installed() -> dict[str, Version]:
    """Of two copies, the one that Python imports."""
    importlib.invalidate_caches()
    versions: dict[str, Version] = {}
    for distribution in metadata.distributions():
        try:
            name = canonicalize_name(distribution.metadata["Name"])
            versions.setdefault(name, Version(distribution.version))
        except (InvalidVersion, KeyError, TypeError):  # some of Ubuntu's own; none that we need
            continue
    return versions


def missing(wanted: list[Requirement]) -> list[Requirement]:
    present = installed()
    return [r for r in wanted if canonicalize_name(r.name) not in present]


def trouble(requirement: Requirement) -> str:
    version = installed().get(canonicalize_name(requirement.name))
    if version is None:
        return (
            f"{requirement} cannot be installed beside what is there: replace what pip names "
            "above yourself, or run make deps in a virtual environment"
        )
    if not requirement.specifier.contains(version, prereleases=True):
        return (
            f"mac_ros needs {requirement}, and {version} was left as it is: replace it yourself, "
            "or run make deps in a virtual environment"
        )
    return ""


def install_gtsam(requirement: Requirement) -> None:
    """A release where there is one, or else a pre-release.

    It needs only NumPy to run, whatever pytest it asks for. 4.2 crashes beside NumPy 2.
    """
    beside_numpy_2 = installed().get("numpy", Version("1")).major >= 2
    release = "gtsam>=4.3" if beside_numpy_2 else "gtsam>=4.2"
    upper = "".join(f",{part}" for part in requirement.specifier if part.operator == "<")
    options = "--no-deps", "--only-binary", "gtsam"
    if not pip_install(release + upper, *options, silent=True):
        pip_install(f"{requirement},>=4.3a0", *options)


def install_cholmod(requirement: Requirement) -> None:
    headers = Path(sysconfig.get_path("include"), "Python.h"), "/usr/include/suitesparse/cholmod.h"
    if not (shutil.which("c++") and all(map(os.path.exists, headers))):
        remedy = "sudo apt install libsuitesparse-dev python3-dev g++, and run make deps again"
        say(f"SciPy's slower SuperLU will be used. For CHOLMOD: {remedy}")
    elif not pip_install(str(requirement)):
        say(f"{requirement.name} did not build, so SciPy's slower SuperLU will be used")


def pip_install(*words: str, silent: bool = False) -> bool:
    say(f"installing {words[0]}")
    # Ubuntu 24.04 refuses any install outside a virtual environment, for fear of the changes that
    # the pins rule out. Older pips know no such flag, and ignore the variable.
    environment = os.environ | {
        "PIP_BREAK_SYSTEM_PACKAGES": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_ROOT_USER_ACTION": "ignore",
    }
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.writelines(f"{name}=={version}\n" for name, version in installed().items())
        pins.flush()
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--prefer-binary"]
        command += ["--no-warn-conflicts", "--no-warn-script-location", "--constraint", pins.name]
        result = subprocess.run([*command, *words], env=environment, capture_output=silent)
    # The user's own folder is on the path only if it was there when Python started.
    if site.ENABLE_USER_SITE and site.getusersitepackages() not in sys.path:
        sys.path.append(site.getusersitepackages())
    return result.returncode == 0


def last_line_of_failure(code: str) -> list[str]:
    command = [sys.executable, "-c", code]
    result = subprocess.run(command, cwd=SETUP.parent, capture_output=True, text=True)
    lines = result.stderr.splitlines() or [f"{code} ended with {result.returncode}"]
    return lines[-1:] if result.returncode else []


def say(text: str) -> None:
    print(f"mac_ros set-up: {text}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
