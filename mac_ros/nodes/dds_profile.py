"""Find the shipped Fast DDS profiles, and have this process use one."""

import os
from importlib import metadata
from pathlib import Path

SHARED = "fastdds.xml"  # harms no other topic of its process
DEDICATED = "fastdds_lossy_link.xml"  # its small datagrams would starve a camera's images
_VERSIONS = "FASTRTPS", "FASTDDS"  # what Fast DDS 2 and 3 call themselves


def use_shipped_profile(name: str = SHARED) -> None:
    """Before the first node, and only if the user has no profile. Other middleware ignores it.

    SHARED does not count as the user's: importing a node names it, and so may a whole shell.
    """
    variables = [f"{version}_DEFAULT_PROFILES_FILE" for version in _VERSIONS]
    named = {Path(os.environ[each]).resolve() for each in variables if os.environ.get(each)}
    shared = shipped_profile()
    in_working_folder = (os.path.exists(f"DEFAULT_{each}_PROFILES.xml") for each in _VERSIONS)
    if named - {shared and shared.resolve()} or any(in_working_folder):
        return
    if profile := shipped_profile(name):
        # Fast DDS 2 ignores the new name, but beside 3 the old one draws a warning.
        wanted = variables[1:] if _from_kilted_on() else variables
        os.environ.update(dict.fromkeys(wanted, str(profile)))


def shipped_profile(name: str = SHARED) -> Path | None:
    """In the checkout, or under the prefix that colcon or pip installed this file to."""
    above = Path(__file__).resolve().parents[2:]
    checkout = [above[0]] if (above[0] / "package.xml").exists() else []
    homes = *checkout, *(prefix / "share/mac_ros" for prefix in above)
    return next(filter(os.path.isfile, (home / "config" / name for home in homes)), None)


def _from_kilted_on() -> bool:
    """By rclpy's version, since the wheels set no ROS_DISTRO."""
    try:
        return int(metadata.version("rclpy").split(".")[0]) >= 9
    except metadata.PackageNotFoundError:
        return False
