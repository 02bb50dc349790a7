"""Whether the full graph's solution is fit to measure other runs against."""

from dataclasses import dataclass

from mac_ros.estimation.noise import SensorNoise
from mac_ros.evaluation.comparison import Comparison
from mac_ros.evaluation.learnt import differs_from_stated
from mac_ros.evaluation.revisits import fit_better_inverted
from mac_ros.graph.keys import format_key

# Beyond this share, it is as likely that the map is wrong as that so many closures are.
_MOST_REJECTED = 0.2
# Times the stated noise. Sensors are often a few times worse than they claim. Beyond this, the
# learnt noise more likely hides a wrong frame or unit.
_NOISIEST = 10.0
_ROBOTS_SHOWN = 3


@dataclass(frozen=True)
class Trust:
    trusted: bool
    rejected_share: float
    converged: bool
    fit_better_inverted: bool
    findings: list[str]  # sentences: the verdict, then the evidence
    doubts: list[str]  # sentences that each name a thing to check


def assess(comparison: Comparison, target_error: float) -> Trust:
    """A ground truth that the solution agrees with outweighs the doubts about its input."""
    rejected, converged = int(comparison.verdict.false.sum()), comparison.full.converged
    share = rejected / max(comparison.closures, 1)
    inverted = fit_better_inverted(comparison.recording.edges)
    findings = [
        f"{rejected:,} of {comparison.closures:,} closures ({share:.0%}) were rejected as false, "
        f"and the solve {'converged' if converged else 'did not converge'}."
    ]
    sensors = [each for each in comparison.verdict.noise if _has_a_say(each)]
    worst = max(map(_largest_factor, sensors), default=1.0)
    findings += _noise_in_words(sensors)
    doubts = {
        "The closures fit the odometry better when they are inverted. Check their direction: a "
        "closure holds the pose of its second key in the frame of its first. For Swarm-SLAM, "
        "--invert-closures turns them round.": inverted,
        "So many closures contradict the map that the map may be what is wrong. Check that "
        "closures and odometry use one body frame and one unit, that their noise is stated "
        "truly, and the rejections in results.json.": share > _MOST_REJECTED and not inverted,
        f"The measurements are up to {worst:.3g} times as noisy as they state. Check their units "
        "and frames, and the closures' time stamps. If they really are so noisy, state "
        "that, with --default-sigma-translation and --default-sigma-rotation for factors that "
        "have no covariance.": worst > _NOISIEST and not inverted,
        "The solve stopped early: raise --max-iterations.": not converged,
    }
    raised = [text for text, applies in doubts.items() if applies]
    error = comparison.full_error
    confirmed = converged and error is not None and error <= target_error
    trusted = confirmed or not raised
    verdict = f"The full graph's solution {'can' if trusted else 'CANNOT'} be trusted."
    if trusted and error is not None:
        verdict = f"The full graph's solution is {error:.3g} m from the ground truth."
    return Trust(trusted, share, converged, inverted, [verdict, *findings], raised)


def _has_a_say(noise: SensorNoise) -> bool:
    """Every graph has a row for absolute measurements, though few have any."""
    return noise.sensor != "absolute" or differs_from_stated([noise])


def _largest_factor(noise: SensorNoise) -> float:
    return max(noise.translation, noise.rotation, noise.rotation_in_turns)


def _noise_in_words(sensors: list[SensorNoise]) -> list[str]:
    """Of many robots or sessions, only the noisiest."""
    if not differs_from_stated(sensors):
        return ["The noise is as stated, and the odometry shows no heading bias."]
    robots = [each for each in sensors if each.sensor == "odometry"]
    hidden = sorted(robots, key=_largest_factor)[:-_ROBOTS_SHOWN]
    texts = []
    for each in (each for each in sensors if each not in hidden):
        name = "absolute measurements" if each.sensor == "absolute" else each.sensor
        if each in robots and len(robots) > 1:
            name += f" from {format_key(each.first_key)} on"
        text = (
            f"The learnt noise of the {name} is {each.translation:.3g} times the stated one in "
            f"translation, and {each.rotation:.3g} times in rotation"
        )
        if each in robots:
            text += f" ({each.rotation_in_turns:.3g} in turns)"
        if each.heading_per_metre or each.heading_per_radian:
            text += (
                f". Its heading bias is {each.heading_per_metre:.2g} rad a metre and "
                f"{each.heading_per_radian:.1%} of each turn"
            )
        texts.append(f"{text}.")
    return texts + [f"results.json has {len(hidden):,} more robots or sessions."] * bool(hidden)
