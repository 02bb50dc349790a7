"""mac_ros overrule: correct what a sparsifier decided."""

import argparse
import math

import numpy as np

from mac_ros.cli.closures import add_map
from mac_ros.cli.replay import needing_ros
from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.state_dir import opened, save_source
from mac_ros.geometry import poses
from mac_ros.graph.checks import FARTHEST
from mac_ros.maps.desk import VERBS, Desk
from mac_ros.maps.initial_pose import NOTE, InitialPose
from mac_ros.online.overruling import Answer

HELP = "Reject or pin a closure, drop a session, or say where the robot is."
_SIGMAS = 0.5, math.pi / 12  # metres and radians, as RViz's 2D Pose Estimate has them


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("verb", choices=(*VERBS, "place"), help="what to do")
    parser.add_argument(
        "words",
        nargs="+",
        metavar="WHAT",
        help="a closure's FROM and TO, or its id, as `mac_ros closures` lists them; a session; or "
        "for place X Y YAW in metres and radians, perhaps followed by the standard deviations of "
        f"position and heading (default: {_SIGMAS[0]} {_SIGMAS[1]:.2f})",
    )
    add_map(parser)


def run(args: argparse.Namespace) -> int:
    guess = _initial_pose(args.words) if args.verb == "place" else None
    obey = _in_running_node if args.state_dir is None else _in_state_dir
    answer = obey(args, guess)
    if not answer.done:
        raise MacRosError(answer.text)
    print(answer.text)
    return 0


def _in_running_node(args: argparse.Namespace, guess: InitialPose | None) -> Answer:
    with needing_ros():
        from mac_ros.nodes import remote
    if guess:
        return remote.send_initial_pose(args.namespace, guess)
    return remote.send_request(args.namespace, args.verb, " ".join(args.words))


def _in_state_dir(args: argparse.Namespace, guess: InitialPose | None) -> Answer:
    with opened(args.state_dir, writing=True) as (sparsifier, source):
        if guess:
            sparsifier.note(NOTE, guess.as_json())
            return Answer(True, "the initial pose waits for the first odometry of the next run")
        answer = Desk(sparsifier, source, source.names).obey(args.verb, " ".join(args.words))
        save_source(sparsifier, source)
        sparsifier.cycle()
    return answer


def _initial_pose(words: list[str]) -> InitialPose:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if len(numbers) not in (3, 5) or not all(abs(number) <= FARTHEST for number in numbers):
        raise InputError("place takes the numbers X Y YAW, and perhaps two standard deviations")
    position, heading = numbers[3:] or _SIGMAS
    covariance = np.diag([position, position, 0, 0, 0, heading]) ** 2
    return InitialPose(poses.from_planar(np.array(numbers[:3])), covariance)
