"""The mac_ros command: pick a subcommand, and turn every failure into one line."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import mac_ros
from mac_ros.cli.interrupts import ctrl_c_between_imports
from mac_ros.errors import MacRosError

# Each is a module of this package with HELP, add_arguments(parser) and run(args) -> int.
COMMANDS = ("sparsify", "evaluate", "paper", "replay", "convert", "closures", "overrule", "demo")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every locale has a λ
    try:
        with ctrl_c_between_imports():
            args = _parser(words).parse_args(words or ["--help"])
            status: int = args.run(args)
            sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        if words[:1] == ["replay"]:  # its usual end, which ros2 launch should not call a failure
            return 0
        return _fail("interrupted", 128 + signal.SIGINT)
    except BrokenPipeError:
        _discard_output()
        return 128 + signal.SIGPIPE
    except MacRosError as error:
        return _fail(f"error: {error}")
    except OSError as error:
        _discard_output()
        return _fail(f"error: {error}")
    except ModuleNotFoundError as error:
        return _fail(f"error: this needs the Python package {error.name}, which is not installed")
    except MemoryError:
        return _fail("error: out of memory")


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="mac_ros", description=mac_ros.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [name for name in COMMANDS if [name] == words[:1]] or COMMANDS:
        module = importlib.import_module(f"mac_ros.cli.{name}")
        command = commands.add_parser(
            name, help=module.HELP.replace("%", "%%"), description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


class _Version(argparse.Action):
    """Looks the version up only when asked, since that takes longer than parsing."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib import metadata

        try:
            print("mac_ros", metadata.version("mac_ros"))
        except metadata.PackageNotFoundError:
            print("mac_ros (not installed)")
        parser.exit()


def _fail(message: str, status: int = 1) -> int:
    print("mac_ros:", *message.splitlines(), file=sys.stderr)
    return status


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
