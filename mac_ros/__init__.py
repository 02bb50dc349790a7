"""Keep the loop closures that hold a pose graph together best.

The names here are the package's Python interface. Importing it needs neither ROS nor GTSAM.
"""

from mac_ros.errors import MacRosError
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.selection.methods import Selection
from mac_ros.selection.select import fewest_edges, select_edges

__all__ = ["MacRosError", "Selection", "Sparsifier", "fewest_edges", "select_edges"]
