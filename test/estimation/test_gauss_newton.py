import numpy as np

from mac_ros.estimation.gauss_newton import Ending, Move, descend
from mac_ros.geometry.groups import SE2


def heading_after(gain, iterations, watched):
    """From a heading of 0.2 rad towards 0, by steps that are `gain` times as long as is right."""

    def cost_of(poses):
        return float((SE2.log(poses) ** 2).sum())

    def step_from(poses):
        return Move(-gain * SE2.log(poses), settled=True, cost=cost_of(poses))

    poses = SE2.exp(np.array([[0, 0, 0.2]]))
    ending = descend(SE2, poses, step_from, iterations, cost_of if watched else None)
    return ending, SE2.angle(SE2.log(poses))[0]


def test_a_step_that_overshoots_is_halved():
    ending, heading = heading_after(3, 2, watched=False)
    assert (ending, round(heading, 9)) == (Ending.CUT_SHORT, 0.8)
    ending, heading = heading_after(3, 20, watched=True)
    assert ending is Ending.FINISHED
    assert heading < 0.02


def test_a_step_uphill_is_not_taken():
    ending, heading = heading_after(-1, 20, watched=True)
    assert (ending, round(heading, 9)) == (Ending.STALLED, 0.2)
