"""Find the shipped Fast DDS profile, and have this process use it."""

import os
from importlib import metadata
from pathlib import Path

_VERSIONS = "FASTRTPS", "FASTDDS"  # what Fast DDS 2 and 3 call themselves


def use_shipped_profile() -> None:
    """Before the first node, and only if the user has no profile. Other middleware ignores it."""
    variables = [f"{name}_DEFAULT_PROFILES_FILE" for name in _VERSIONS]
    in_working_folder = (os.path.exists(f"DEFAULT_{name}_PROFILES.xml") for name in _VERSIONS)
    if any(map(os.environ.get, variables)) or any(in_working_folder):
        return
    if profile := shipped_profile():
        # Fast DDS 2 ignores the new name, but beside 3 the old one draws a warning.
        wanted = variables[1:] if _from_kilted_on() else variables
        os.environ.update(dict.fromkeys(wanted, str(profile)))


def shipped_profile() -> Path | None:
    """In the checkout, or under the prefix that colcon or pip installed this file to."""
    above = Path(__file__).resolve().parents[2:]
    checkout = [above[0]] if (above[0] / "package.xml").exists() else []
    homes = *checkout, *(prefix / "share/mac_ros" for prefix in above)
    return next(filter(os.path.isfile, (home / "config/fastdds.xml" for home in homes)), None)


def _from_kilted_on() -> bool:
    """By rclpy's version, since the wheels set no ROS_DISTRO."""
    try:
        return int(metadata.version("rclpy").split(".")[0]) >= 9
    except metadata.PackageNotFoundError:
        return False
