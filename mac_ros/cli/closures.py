"""mac_ros closures: what was decided about each closure and each session."""

import argparse
from collections import Counter
from datetime import datetime
from typing import Any

from mac_ros.cli import output
from mac_ros.cli.replay import needing_ros
from mac_ros.formats.state_dir import opened
from mac_ros.maps.desk import Desk

HELP = "List the sessions and the closures of a running sparsifier or of a state_dir."
_STATES = "pinned", "retained", "dropped", "rejected", "pending", "believed"
_COLUMNS = "from", "to", "state", "metres", "degrees", "reason"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "--state",
        nargs="+",
        choices=_STATES,
        help="List only these. Default: all, but a table leaves out the fixes that are believed.",
    )
    parser.add_argument("--json", action="store_true", help="Print JSON, which also has the ids.")


def add_map(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--namespace", default="", help="The running sparsifier's namespace.")
    which.add_argument("--state-dir", metavar="DIR", help="A saved map, in place of a running one.")


def run(args: argparse.Namespace) -> int:
    listing = _listing(args)
    counts = Counter(closure["state"] for closure in listing["closures"])
    wanted = args.state or (_STATES if args.json else _STATES[:-1])
    closures = [closure for closure in listing["closures"] if closure["state"] in wanted]
    if args.json:
        output.print_json(listing | {"closures": closures})
        return 0
    sessions = [
        (row["session"], row["poses"], _date(row["began"]), row["placement"])
        for row in listing["sessions"]
    ]
    output.print_table(sessions, ("session", "poses", "began", "placement"))
    if closures:
        print()
        rows = ([closure[column] for column in _COLUMNS] for closure in closures)
        output.print_table(rows, _COLUMNS, prose=True)
    totals = [f"{counts[state]:,} {state}" for state in _STATES if counts[state]]
    print("\n" + (", ".join(totals) or "no closures"))
    return 0


def _listing(args: argparse.Namespace) -> dict[str, Any]:
    if args.state_dir is None:
        with needing_ros():
            from mac_ros.nodes.remote import fetch_listing
        return fetch_listing(args.namespace)
    with opened(args.state_dir) as (sparsifier, source):
        sketch, listing = sparsifier.survey()
        return Desk(sparsifier, source, source.names).describe(listing, sketch.refined())


def _date(seconds: float | None) -> str | None:
    """In local time."""
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds).astimezone().strftime("%Y-%m-%d %H:%M:%S")
