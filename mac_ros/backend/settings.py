"""How poses are estimated, and whether the back end looks for outliers itself."""

from dataclasses import dataclass

from mac_ros.estimation.kernel import Kernel
from mac_ros.parameters import Settings, parameter


@dataclass(frozen=True, kw_only=True)
class BackendSettings(Settings):
    kernel: str = parameter(
        "cauchy",
        "Robust kernel on loop closures and absolute measurements: cauchy, huber, or none for "
        "plain least squares.",
        choices=("cauchy", "huber", "none"),
    )
    kernel_scale: float = parameter(
        3.0, "Residual, in standard deviations, at which the kernel takes hold.", above=0
    )
    judge_closures: bool = parameter(
        True,
        "Where the sparsifier does not screen, find the closures that the rest of the graph "
        "contradicts, and have them evicted.",
    )
    max_iterations: int = parameter(
        100, "Iterations after which a solve or a refinement stops and says so.", minimum=1
    )

    @property
    def robust_kernel(self) -> Kernel:
        return Kernel(self.kernel, self.kernel_scale)
