import gzip
import os
import signal
import subprocess
import sys

import pytest
from support.command import COMMAND, environment, run_command
from support.graph_files import PLANAR

from mac_ros.cli.main import COMMANDS, main


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=str)
def test_every_command_has_help(words, capsys):
    with pytest.raises(SystemExit) as exit:
        main([*words, "--help"])
    assert exit.value.code == 0
    assert capsys.readouterr().out.startswith(" ".join(["usage: mac_ros", *words]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sparsify", "missing.g2o"], b"cannot read missing.g2o"),
        (["sparsify", "-", "--effort", "much"], b"--effort"),
        (["convert", "-", "-"], b"standard input:11: "),
    ],
)
def test_an_error_is_one_line(words, cause):
    result = run_command(*words, input=PLANAR.encode() + b"EDGE_SE2 1 2 0.5")
    assert result.returncode > 0 and not result.stdout
    assert len(result.stderr.splitlines()) == 1 and cause in result.stderr


def test_a_pipeline_takes_gzip_in_and_gives_only_the_graph_out():
    result = run_command(
        "sparsify", "-", "-o", "-", "--budget", 1, input=gzip.compress(PLANAR.encode())
    )
    tags = [line.split()[0] for line in result.stdout.splitlines()]
    assert tags == [b"VERTEX_SE2"] * 4 + [b"FIX"] + [b"EDGE_SE2"] * 4
    assert b"retained" in result.stderr


def test_a_closed_pipe_ends_the_command_silently():
    reader, writer = os.pipe()
    os.close(reader)
    result = run_command("convert", "-", "-", input=PLANAR.encode(), stdout=writer)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_ctrl_c_is_one_line(tmp_path):
    os.mkfifo(tmp_path / "in")
    words = [*COMMAND, "convert", tmp_path / "in", "-"]
    with subprocess.Popen(
        words,
        env=environment(),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    ) as process:
        with open(tmp_path / "in", "w"):  # returns once the command is reading
            process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b"mac_ros: interrupted\n"
    assert process.returncode == 130


def test_batch_selection_imports_neither_ros_nor_gtsam():
    script = (
        "import sys; from mac_ros.cli.main import main\n"
        "assert main(['sparsify', '-', '--budget', '1']) == 0\n"
        "assert not {'rclpy', 'gtsam', 'rosbags', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script], input=PLANAR.encode(), env=environment(), check=True
    )
