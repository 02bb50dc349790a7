"""The loop of every Gauss-Newton descent in NumPy. A problem supplies only its steps.

With the rotations known, the positions are linear. So a step that turns no pose much does what
first order says, and lands on the minimum however far it shifts them.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.geometry.groups import Group

LINEAR = 0.03  # radians of turn; first order then errs by 1.5% of the motion that the turn causes
_HALVINGS = 6  # if a 32nd of a step gains nothing, what is left is within the Jacobians' error


class Move(NamedTuple):
    motion: FloatArray  # of each pose, in its own frame
    settled: bool  # only a large turn would call for a further step
    last: bool = False  # however far it turns
    cost: float = np.inf  # before it, for a descent that watches the cost


class Ending(Enum):
    FINISHED = auto()
    STALLED = auto()  # no part of a step lowered the cost
    CUT_SHORT = auto()  # the iterations ran out


def descend(
    group: Group,
    poses: FloatArray,
    step_from: Callable[[FloatArray], Move],
    iterations: int,
    cost_of: Callable[[FloatArray], float] | None = None,
    linear: float = LINEAR,
) -> Ending:
    """Move `poses` in place. With `cost_of`, a step that would raise the cost is halved."""
    for _ in range(iterations):
        step = step_from(poses)
        turn = group.angle(step.motion).max()
        moved = poses @ group.exp(step.motion)
        if step.last or (step.settled and turn < linear):
            poses[:] = moved
            return Ending.FINISHED
        if cost_of and turn >= linear**2:  # a smaller turn cannot overshoot
            halvings = 0
            while not cost_of(moved) <= step.cost:  # which NaN is not
                halvings += 1
                if halvings == _HALVINGS:
                    return Ending.STALLED
                moved = poses @ group.exp(step.motion / 2**halvings)
        poses[:] = moved
        del moved  # the next step needs its memory
    return Ending.CUT_SHORT
