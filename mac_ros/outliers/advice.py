"""What to tell a user whose sensors are not as they state."""

import numpy as np

from mac_ros.estimation.noise import EXACT, FIRST_ROBOT, NoiseModel, turning
from mac_ros.geometry.groups import diagonals, transposed
from mac_ros.graph.covariances import NoiseSettings
from mac_ros.graph.keys import format_key
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.outliers.bias import NOTABLE_BIAS
from mac_ros.outliers.verdicts import Findings

_NEAR = 1 / 8, 3.0  # factors on a standard deviation; a margin of safety does less harm
_SOME = 200  # edges from which a sensor's usual stated noise is read


def advice(graph: PoseGraph, findings: Findings, settings: NoiseSettings) -> tuple[str, ...]:
    """One sentence for each noise that is far from the stated one, and for each notable bias."""
    texts: list[str] = []
    if findings.ambiguity:
        texts.append(
            f"another map, which differs by up to {findings.ambiguity:.0f} m, is about as likely: "
            "this one keeps closer to the stated noise, and more closures or fixes will tell"
        )
    noise = findings.noise
    for number, each in enumerate(noise):
        name = {"closures": "the closures", "absolute": "the absolute measurements"}.get(
            each.sensor, "the odometry"
        )
        if number >= FIRST_ROBOT and len(noise) > FIRST_ROBOT + 1:
            name += f" from {format_key(each.first_key)} on"
        factors = each.translation, each.rotation, each.rotation_in_turns
        model = NoiseModel.of(noise, graph.odometry)
        if not all(map(_is_near, factors)) and each.translation > EXACT:
            texts += _on_noise(graph, model, number, name, settings)
        if (np.abs([each.heading_per_metre, each.heading_per_radian]) > NOTABLE_BIAS).any():
            texts.append(
                f"{name} has a heading bias of {each.heading_per_metre:.2g} rad a metre and "
                f"{each.heading_per_radian:.1%} of each turn, which the back end corrects: "
                "calibrate the gyro or the wheels"
            )
    return tuple(texts)


def _is_near(factor: float) -> bool:
    return _NEAR[0] < factor < _NEAR[1]


def _is_swapped(ratio: float, translation: float, rotation: float) -> bool:
    """A swap makes translation worse than stated by the `ratio` of stated radians to metres.

    It makes rotation as much better, but a margin often goes unseen.
    """
    worse = _NEAR[1]
    return bool(ratio > worse and 1 / worse < translation / ratio < worse and rotation <= 1)


def _on_noise(
    graph: PoseGraph, model: NoiseModel, number: int, name: str, settings: NoiseSettings
) -> list[str]:
    noise = model.sensors()[number]
    odometry, constraints, rotation = graph.odometry, graph.constraints, noise.rotation
    if number >= FIRST_ROBOT:
        rows = odometry.stepped()
        rows = rows[model.of_rows(odometry, rows) == number]
        roots = odometry.root[rows := rows[:: 1 + len(rows) // _SOME]]
        share = turning(odometry.step[rows]).sum() / max(len(rows), 1)
        rotation = np.sqrt((1 - share) * rotation**2 + share * noise.rotation_in_turns**2)
    else:
        indices = np.flatnonzero(model.of_constraints(graph, slice(None)) == number)
        indices = constraints.tested(indices)
        roots = constraints.factors(indices[:: 1 + len(indices) // _SOME]).root
    if not len(roots):
        return []
    variances, texts = diagonals(np.linalg.inv(transposed(roots) @ roots)), []
    metres = np.sqrt(np.median(variances[:, :2]))
    radians = np.sqrt(np.median(variances[:, graph.group.space :]))
    if not graph.group.planar and _is_swapped(radians / metres, noise.translation, rotation):
        texts.append(
            f"the covariance of {name} seems to be in GTSAM's order, as it states {metres:.2g} m "
            f"and {radians:.2g} rad: swap its blocks, so that translation comes first"
        )
    for kind, unit, factor, stated in (
        ("translation", "m", noise.translation, metres),
        ("rotation", "rad", rotation, radians),
    ):
        if not _is_near(factor):
            setting = f"default_sigma_{kind}"
            real = f"{factor * stated:.2g}"
            remedy = (
                f"have the front end state {real} {unit}, or state none and set {setting} to {real}"
            )
            if np.isclose(stated, getattr(settings, setting), rtol=0.01):
                remedy = (
                    f"set {setting} to {real} if the front end states none, or have it state that"
                )
            if noise.sensor == "absolute":
                remedy = f"give them a standard deviation of {real} {unit}"
            texts.append(
                f"the {kind} noise of {name} is {factor:.2g} times the stated {stated:.2g} {unit}: "
                + remedy
            )
    return texts
