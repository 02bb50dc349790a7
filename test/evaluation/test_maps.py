import io

import numpy as np
import pytest
from matplotlib.image import imread

from mac_ros.evaluation import worlds
from mac_ros.evaluation.maps import Panel, draw_side_by_side


def orange_pixels(png):
    red, _, blue = np.moveaxis(imread(io.BytesIO(png))[..., :3], -1, 0)
    return int((red - blue > 0.5).sum())


@pytest.mark.parametrize("world", [worlds.manhattan(200), worlds.grid3d(4)], ids=["2d", "3d"])
def test_retained_closures_show_and_a_title_is_not_a_formula(world):
    none, all_ = (
        draw_side_by_side(
            [Panel(r"$\broken{$", world.truth, edges, edges["id"])] * 2, r"$\broken{$.g2o"
        )
        for edges in (world.edges[~world.edges["closure"]], world.edges)
    )
    assert orange_pixels(all_) > 5 * orange_pixels(none)
