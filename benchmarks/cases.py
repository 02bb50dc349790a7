"""The benchmark graphs, the values to beat, and small helpers that the benchmarks share."""

import argparse
import csv
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import Edges

T = TypeVar("T")
FOUR = ("intel", "sphere2500", "torus3D", "city10000")


class Case(NamedTuple):
    """A row of reference.csv."""

    graph: str
    percent: int
    budget: int
    edges: Edges
    row: dict[str, float]

    @property
    def reference(self) -> float:
        return max(self.row["nearest"], self.row["madow"])

    @property
    def among_twelve(self) -> bool:
        return self.graph in FOUR and self.percent in (10, 20, 50)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--graphs", type=Path, required=True, help="Folder with the g2o files and reference.csv."
    )
    return parser


def read_cases(folder: Path) -> list[Case]:
    edges_of = cache(lambda name: read_recording(folder / f"{name}.g2o").edges)
    with open(folder / "reference.csv", newline="") as file:
        rows = [(row.pop("graph"), row) for row in csv.DictReader(file)]
    return [
        Case(
            name,
            int(row["percent"]),
            int(row["budget"]),
            edges_of(name),
            {key: float(value) for key, value in row.items()},
        )
        for name, row in rows
    ]


def timed(function: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
