"""The flags that say how many loop closures to keep."""

import argparse
import re
from fractions import Fraction

from mac_ros.cli import flags
from mac_ros.errors import InputError
from mac_ros.online.settings import POLICY_OF, SparsifierSettings


def add_policy(parser: argparse.ArgumentParser) -> None:
    others = SparsifierSettings.parameters().keys() - {"policy", *POLICY_OF}
    title = "how many closures to keep (each flag implies its policy)"
    flags.add_settings(parser, SparsifierSettings, {"budget", *others}, title).add_argument(
        "--budget",
        metavar="N|N%",
        help="Closures kept, or their share of the input's, rounded down. "
        f"Default: {SparsifierSettings.budget}.",
    )


def policy_settings(args: argparse.Namespace, closures: int) -> SparsifierSettings:
    """The settings that the flags give for an input with so many closures."""
    policy, chosen_by = args.policy, f"--policy {args.policy}"
    for name, implied in POLICY_OF.items():
        if getattr(args, name) is None or (name == "budget" and _caps_uncertainty(args)):
            continue
        if policy not in (None, implied):
            raise InputError(
                f"{flags.flag_of(name)} belongs to the {implied} policy: "
                f"it cannot go with {chosen_by}"
            )
        policy, chosen_by = implied, flags.flag_of(name)
    values = {"policy": policy} if policy else {}
    if args.budget is not None:
        values["budget"] = count_budget(args.budget, closures)
    return flags.settings_from(args, SparsifierSettings, **values)


def _caps_uncertainty(args: argparse.Namespace) -> bool:
    """Online, the budget is what that policy keeps while its target is out of reach."""
    return args.online and (args.policy == "uncertainty" or args.heading_sigma is not None)


def count_budget(text: str, closures: int) -> int:
    """`500`, or `20%` of the closures, rounded down in exact arithmetic."""
    if re.fullmatch(r"\s*\d{1,18}\s*", text):
        return int(text)
    match = re.fullmatch(r"\s*(\d{1,3}(\.\d{0,18})?|\.\d{1,18})\s*%\s*", text)
    if match and Fraction(match[1]) <= 100:
        return Fraction(match[1]) * closures // 100
    raise InputError(
        f"a budget is a number of closures (500) or a share up to 100% (20%), not {text!r}"
    )
