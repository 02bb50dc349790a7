"""`make deps` with the real pip, on a folder of empty wheels that ask what the real ones ask."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
WHEELS = {
    "apsw 3.50": [],
    "backports.zstd 1.0": [],
    "gtsam 4.2": ["numpy"],
    "gtsam 4.3a1": ["numpy", "pytest"],
    "gtsam 4.3.0": ["numpy", "pytest>=9.0.1"],
    "matplotlib 3.10": ["numpy"],
    "numpy 1.26.4": [],
    "numpy 2.2": [],
    "pytest 7.4": [],
    "pytest 9.0.1": [],
    "rosbags 0.11.5": [],
    "rosbags 0.11.9": ["apsw", "numpy", "ruamel.yaml", "sphinx; extra == 'dev'"],
    "rosbags 0.12": [],
    "ruamel.yaml 0.18": [],
    "scipy 1.11": ["numpy"],
    "scipy 1.18": ["numpy>=2"],
    "pymap3d 3.2": [],
    "threadpoolctl 3.5": [],
    "tqdm 4.66": [],
}


def write_wheel(folder, name, version, requires):
    module = name.replace(".", "_")
    info = f"{module}-{version}.dist-info"
    lines = "Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"
    with zipfile.ZipFile(folder / f"{module}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{module}.py", f"__version__ = {version!r}")
        wheel.writestr(
            f"{info}/METADATA", "\n".join([*lines, *(f"Requires-Dist: {r}" for r in requires)])
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


@pytest.fixture
def make_deps(tmp_path):
    """Gives the result, and the versions that are installed afterwards."""
    pip = pytest.importorskip("pip")
    if not shutil.which("make"):
        pytest.skip("needs make")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    [site] = tmp_path.glob("venv/lib/*/site-packages")
    (site / "pip").symlink_to(Path(pip.__file__).parent)
    (index := tmp_path / "wheels").mkdir()
    environment = {
        "PATH": f"{tmp_path / 'venv/bin'}{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", ""),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(index),
    }

    def run(present, unavailable=()):
        for title, requires in WHEELS.items():
            if title not in unavailable:
                write_wheel(index, *title.split(), requires)
        for title in present:
            [wheel] = index.glob(f"{title.replace(' ', '-')}-*")
            shutil.unpack_archive(wheel, site, "zip")
        command = ["make", "-C", ROOT, "deps"]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        return result, dict(info.stem.split("-") for info in site.glob("*.dist-info"))

    return run


def test_numpy_and_pytest_stay_and_the_rest_fits_them(make_deps):
    result, versions = make_deps(["numpy 1.26.4", "pytest 7.4"])
    assert result.returncode == 0, result.stderr
    expected = {"numpy": "1.26.4", "pytest": "7.4", "scipy": "1.11", "gtsam": "4.3.0"}
    expected["rosbags"] = "0.11.9"
    assert expected.items() <= versions.items()
    assert {"matplotlib", "rosbags", "ruamel_yaml", "threadpoolctl", "tqdm"} <= set(versions)


@pytest.mark.parametrize(
    ("numpy", "unavailable", "gtsam"),
    [
        ("1.26.4", ["gtsam 4.3.0"], "4.2"),  # Python 3.10
        ("1.26.4", ["gtsam 4.3.0", "gtsam 4.2"], "4.3a1"),  # Python 3.10 on ARM
        ("2.2", ["gtsam 4.3.0"], "4.3a1"),
    ],
)
def test_a_pre_release_is_taken_only_where_no_release_will_do(make_deps, numpy, unavailable, gtsam):
    others = ["matplotlib 3.10", "rosbags 0.11.9", "scipy 1.11", "threadpoolctl 3.5", "tqdm 4.66"]
    result, versions = make_deps([f"numpy {numpy}", *others], unavailable)
    assert result.returncode == 0, result.stderr
    assert versions["gtsam"] == gtsam and "pytest" not in versions
    assert "apsw" in versions  # which the rosbags that was there lacked


@pytest.mark.parametrize(
    ("unfit", "cause"),
    [("rosbags 0.11.5", "0.11.5 was left as it is"), ("gtsam 4.2", "GTSAM 4.2 crashes")],
)
def test_a_package_that_does_not_fit_is_named_and_left(make_deps, unfit, cause):
    result, versions = make_deps(
        ["numpy 2.2", "matplotlib 3.10", "scipy 1.18", "threadpoolctl 3.5", unfit]
    )
    assert result.returncode != 0 and cause in result.stderr
    name, version = unfit.split()
    assert versions[name] == version and "tqdm" in versions
