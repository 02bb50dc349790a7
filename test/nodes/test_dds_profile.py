import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support.network import Network, obstacle

from mac_ros.nodes import dds_profile

PROFILE = Path(__file__).resolve().parents[2] / "config/fastdds.xml"
VARIABLES = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
CAMERA = """
import rclpy, time
from std_msgs.msg import String
rclpy.init()
publisher = rclpy.create_node("camera").create_publisher(String, "image", 1)
while rclpy.ok():
    publisher.publish(String(data="x" * 50_000))
    time.sleep(0.1)
"""
VIEWER = """
import os, rclpy
from std_msgs.msg import String
rclpy.init()
node = rclpy.create_node("viewer")
node.create_subscription(String, "image", lambda _: os._exit(0), 1)
rclpy.spin(node)
"""


@pytest.fixture
def environment(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dds_profile, "os", SimpleNamespace(environ={}, path=os.path))
    return dds_profile.os.environ


@pytest.mark.parametrize(
    ("rclpy", "variables"), [("3.3.16", VARIABLES), ("7.1.5", VARIABLES), ("9.1.2", VARIABLES[1:])]
)
def test_each_fast_dds_gets_the_profile_and_no_deprecated_name(
    environment, monkeypatch, tmp_path, rclpy, variables
):
    (info := tmp_path / "rclpy.egg-info").mkdir()
    (info / "PKG-INFO").write_text(f"Name: rclpy\nVersion: {rclpy}\n")
    monkeypatch.syspath_prepend(tmp_path)
    dds_profile.use_shipped_profile()
    assert environment == dict.fromkeys(variables, str(PROFILE))


@pytest.mark.parametrize("variable", VARIABLES)
def test_a_profile_that_the_user_named_stands(environment, variable):
    environment[variable] = "mine.xml"
    dds_profile.use_shipped_profile()
    assert environment == {variable: "mine.xml"}


def test_a_process_of_our_own_takes_small_datagrams_in_place_of_the_shared_profile(environment):
    dds_profile.use_shipped_profile()
    dds_profile.use_shipped_profile(dds_profile.DEDICATED)
    dds_profile.use_shipped_profile()  # as a later import would
    assert set(environment.values()) == {str(PROFILE.with_name(dds_profile.DEDICATED))}


@pytest.mark.parametrize(
    ("imports", "profile", "limited"),
    [
        ("import mac_ros.nodes.sparsifier_node", "", False),
        ("", dds_profile.SHARED, False),
        ("", dds_profile.DEDICATED, True),
    ],
    ids=["an import", "a front end's profile", "the lossy link's profile"],
)
def test_other_topics_keep_their_large_datagrams(live, imports, profile, limited):
    if os.environ.get("ROS_DISTRO") == "humble":
        pytest.skip("Humble has no ROS_STATIC_PEERS")
    if reason := obstacle():
        pytest.skip(reason)
    named = dict.fromkeys(VARIABLES, str(PROFILE.with_name(profile))) if profile else {}
    with Network(["camera", "viewer"], loss_percent=0) as network:
        python, env = [sys.executable, "-c"], network.environment
        live.run([*network.prefix("camera"), *python, imports + CAMERA], env | named)
        assert live.run([*network.prefix("viewer"), *python, VIEWER], env).wait(60) == 0
        assert (network.datagrams_split("camera") == 0) == limited


def test_a_profile_in_the_working_folder_stands(environment):
    Path("DEFAULT_FASTRTPS_PROFILES.xml").touch()
    dds_profile.use_shipped_profile()
    assert not environment


@pytest.mark.parametrize(
    "lib", ["lib/python3.12/site-packages", "local/lib/python3.10/dist-packages"]
)
def test_an_installed_copy_finds_its_own(tmp_path, lib):
    module, profile = tmp_path / lib / "mac_ros/nodes", tmp_path / "share/mac_ros/config"
    for source, folder in ((dds_profile.__file__, module), (PROFILE, profile)):
        folder.mkdir(parents=True)
        shutil.copy(source, folder)
    script = "import dds_profile; print(dds_profile.shipped_profile())"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=module, text=True)
    assert Path(found.strip()) == profile.resolve() / PROFILE.name
