"""Whether the full graph's solution is fit to measure other runs against."""

from dataclasses import dataclass

from mac_ros.evaluation.comparison import Comparison
from mac_ros.evaluation.revisits import fit_better_inverted

# Beyond this share, it is as likely that the map is wrong as that so many closures are.
_MOST_REJECTED = 0.2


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
    rejected, converged = len(comparison.verdict.rejections), comparison.full.converged
    share = rejected / max(comparison.closures, 1)
    inverted = fit_better_inverted(comparison.recording.edges)
    findings = [
        f"{rejected:,} of {comparison.closures:,} closures ({share:.0%}) were rejected as false, "
        f"and the solve {'converged' if converged else 'did not converge'}."
    ]
    doubts = {
        "The closures fit the odometry better when they are inverted. Check their direction: a "
        "closure holds the pose of its second key in the frame of its first. For Swarm-SLAM, "
        "--invert-closures turns them round.": inverted,
        "So many closures contradict the map that the map may be what is wrong. Check that "
        "closures and odometry use one body frame and one unit, that their noise is stated "
        "truly, and the rejections in results.json.": share > _MOST_REJECTED and not inverted,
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
