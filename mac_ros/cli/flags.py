"""Flags made from settings, and the input that most commands take."""

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from mac_ros.cli.output import warn
from mac_ros.errors import InputError
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.formats.recording import Recording
from mac_ros.online.settings import SparsifierSettings
from mac_ros.parameters import Settings

S = TypeVar("S", bound=Settings)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_settings(
    parser: argparse.ArgumentParser,
    settings: type[Settings],
    skip: Collection[str] = (),
    title: str = "settings",
) -> argparse._ArgumentGroup:
    """One flag for each parameter that has none yet. A flag that is not given parses as None."""
    group = parser.add_argument_group(title)
    declared = set(parser.get_default("declared_settings") or ())
    for name, parameter in settings.parameters().items():
        if name in skip or name in declared:
            continue
        declared.add(name)
        kind = type(parameter.default)
        form: dict[str, Any] = {"type": kind, "metavar": "TEXT" if kind is str else "N"}
        if kind is bool:
            form = {"action": argparse.BooleanOptionalAction}
        elif parameter.choices:
            form = {"choices": parameter.choices}
        default = "" if parameter.default == "" else f" Default: {parameter.default}."
        group.add_argument(
            flag_of(name), help=(parameter.help + default).replace("%", "%%"), **form
        )
    parser.set_defaults(declared_settings=declared)
    return group


def given(args: argparse.Namespace, settings: type[Settings]) -> dict[str, Any]:
    """The values of those flags from add_settings that the user gave."""
    names = [name for name in settings.parameters() if name in args.declared_settings]
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def settings_from(args: argparse.Namespace, settings: type[S], **overrides: Any) -> S:
    values = given(args, settings) | overrides
    for name, value in values.items():  # first under the name that the user typed
        settings.parameters()[name].checked(flag_of(name), value)
    return settings(**values)


def add_input(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """The positional `input`, and the flags that say how to read it."""
    parser.add_argument(
        "input",
        metavar="IN",
        nargs="?" if optional else None,
        help="a g2o or TORO file (gzip too), - for standard input, an RTAB-Map database, "
        "a ROS 1 or ROS 2 bag, or a state_dir",
    )
    add_settings(parser, InputSettings, title="reading the input")


def add_screen(parser: argparse.ArgumentParser) -> None:
    others = SparsifierSettings.parameters().keys() - {"screen", "screen_sigmas"}
    add_settings(parser, SparsifierSettings, others, title="false closures")


def add_online(parser: argparse.ArgumentParser) -> None:
    """--online, and the pace of its cycles."""
    online = parser.add_argument_group("online")
    online.add_argument("--online", action="store_true", help="select as the graph grows")
    pace = online.add_mutually_exclusive_group()
    pace.add_argument(
        "--every", type=int, metavar="N", help="Poses between cycles. Default for a file: 100."
    )
    pace.add_argument(
        "--period", type=float, metavar="S", help="Seconds of a bag between cycles. Default: 1."
    )


def read_input(args: argparse.Namespace, path: str | Path | None = None) -> Recording:
    """Read `path`, by default the command's input, and print the warnings."""
    path = args.input if path is None else path
    if not path:
        raise InputError("the input's name is empty")
    recording = read_recording(path, settings_from(args, InputSettings))
    for warning in recording.warnings:
        warn(warning)
    return recording
