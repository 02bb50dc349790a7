#!/bin/sh
# Install mac_ros into .venv/ on Debian or Ubuntu; with the argument `test`, the test tools too.
# Uses the ROS that is sourced, or else ROS wheels. Does nothing when .venv/ is up to date.
set -eu
cd "$(dirname "$0")/.."
unset _ROS_WHEELS_BOOTSTRAP_COMPLETE
export PIP_DISABLE_PIP_VERSION_CHECK=1
extra=${1:-}

say() { echo "mac_ros set-up: $*" >&2; }

# Fails where we are neither root nor allowed to use sudo.
apt_install() {
    if [ "$(id -u)" = 0 ]; then
        as_root=
    elif command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
        as_root=sudo
    else
        return 1
    fi
    say "installing $*"
    $as_root apt-get update -qq || true
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

can() { "$python" -c "$1" 2>/dev/null; }

create_venv() {
    if can 'import ensurepip' || { apt_install python3-venv && can 'import ensurepip'; }; then
        "$python" -m venv --clear "$@" .venv
        return
    fi
    # Without python3-venv and without root, pip can still run from Debian's wheel of it.
    "$python" -m venv --clear --without-pip "$@" .venv
    (cd .venv && apt-get download -qq python3-pip-whl && dpkg -x python3-pip-whl*.deb seed) || {
        say "cannot get pip: have python3-venv installed, then try again"
        exit 1
    }
    wheel=$(echo .venv/seed/usr/share/python-wheels/pip-*.whl)
    .venv/bin/python "$wheel/pip" install --quiet --ignore-installed "$wheel"
}

has_suitesparse() {
    include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    command -v c++ >/dev/null && [ -e "$include/Python.h" ] && [ -e /usr/include/suitesparse/cholmod.h ]
}

python=${PYTHON:-python3}
command -v "$python" >/dev/null || apt_install python3 || true
can 'import sys; assert sys.version_info >= (3, 10)' || {
    say "Python 3.10 or newer is needed: install it, or name one with PYTHON=..."
    exit 1
}
if [ -n "${ROS_DISTRO:-}" ] && can 'import rclpy'; then ros=$ROS_DISTRO; else ros=wheels; fi

made_for="$PWD $ros ${PYTHON:-}"
if [ ! -x .venv/bin/python ] || [ "$(cat .venv/made-for 2>/dev/null)" != "$made_for" ]; then
    say "creating .venv (ROS: $ros)"
    if [ "$ros" = wheels ]; then create_venv; else create_venv --system-site-packages; fi
    echo "$made_for" >.venv/made-for
fi
if cmp -s setup.py .venv/installed-test || cmp -s setup.py ".venv/installed-$extra"; then
    exit 0
fi

if [ "$ros" = wheels ]; then
    set -- --editable ".[ros${extra:+,test,ros-test}]"
else  # ROS's messages are compiled against the system's NumPy
    numpy=$("$python" -c 'import numpy; print(numpy.__version__.split(".")[0])')
    set -- --editable ".${extra:+[$extra]}" "numpy==$numpy.*"
fi
say "installing the Python packages, which takes a few minutes the first time"
.venv/bin/python -m pip install --quiet "$@"

has_suitesparse || apt_install libsuitesparse-dev python3-dev g++ || true
if ! has_suitesparse; then
    say "no SuiteSparse, so SciPy's slower SuperLU is used."
    say "for CHOLMOD, install libsuitesparse-dev, python3-dev and g++, and remove .venv"
elif ! .venv/bin/python -m pip install "$@" --editable '.[cholmod]' >.venv/cholmod.log 2>&1; then
    say "scikit-sparse did not build (see .venv/cholmod.log), so SciPy's slower SuperLU is used."
fi
if [ "$extra" = test ] && ! command -v cmake >/dev/null; then
    apt_install cmake || say "no cmake, so the tests that generate message packages will skip."
fi
cp setup.py ".venv/installed-$extra"
