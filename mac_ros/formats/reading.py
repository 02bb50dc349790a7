"""The one way in for a recorded graph: a g2o or TORO file, standard input, a database or a bag."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mac_ros.errors import InputError
from mac_ros.formats.bags import is_bag, read_bag
from mac_ros.formats.foreign import foreign_lines
from mac_ros.formats.graph_files import count_tags, parse_graph
from mac_ros.formats.matrices import FileSettings
from mac_ros.formats.recording import Recording, refusal_warnings
from mac_ros.formats.rtabmap.database import is_database
from mac_ros.formats.rtabmap.database_reader import read_database
from mac_ros.formats.state_dir import is_state_dir, read_state_dir, refuse_renamed_store
from mac_ros.formats.text import name_of, read_lines
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.covariances import NoiseSettings, in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, index_poses
from mac_ros.parameters import Settings
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Update


@dataclass(frozen=True, kw_only=True)
class InputSettings(SourceSettings, FileSettings):
    """How to read a file or a bag."""


def read_recording(path: str | Path, settings: InputSettings | None = None) -> Recording:
    """Detect the format from the content. Raises InputError unless there is at least one edge."""
    settings = settings or InputSettings()
    if str(path) != "-" and not is_state_dir(path):
        refuse_renamed_store(path)
    if str(path) != "-" and is_state_dir(path):
        _refuse_unused(settings, Settings, f"{path} is a state_dir, which knows its settings")
        recording = read_state_dir(path)
    elif str(path) != "-" and is_database(path):
        if settings.source == "rtabmap":  # needless, but true
            settings = replace(settings, source=SourceSettings.source)
        _refuse_unused(settings, NoiseSettings, f"{path} is an RTAB-Map database")
        recording = read_database(Path(path), settings)
    elif str(path) != "-" and is_bag(path):
        _refuse_unused(settings, SourceSettings, f"{path} is a bag")
        recording = _from_log(path, list(read_bag(path, settings)), settings)
    else:
        _refuse_unused(settings, FileSettings, f"{name_of(path)} is not a bag")
        recording = _from_text(path, settings)
    if not len(recording.edges):
        detail = "".join(f"; {warning}" for warning in recording.warnings[:1])
        raise InputError(f"{name_of(path)} holds no edges between poses{detail}")
    return recording


def _from_text(path: str | Path, settings: InputSettings) -> Recording:
    lines = read_lines(path)
    try:
        recording = parse_graph(path, lines, settings)
        if not len(recording.edges):
            others = count_tags(recording.other_records)
            raise InputError(
                f"{name_of(path)} holds no edges between poses "
                f"(EDGE_SE2, EDGE_SE3:QUAT, EDGE2 or EDGE3 records){others and f', but {others}'}"
            )
    except InputError:
        if verdict := foreign_lines(lines):
            raise InputError(f"{name_of(path)} {verdict}") from None
        raise
    return recording


def _refuse_unused(settings: InputSettings, used: type[Settings], reason: str) -> None:
    for name, parameter in settings.parameters().items():
        if name not in used.parameters() and getattr(settings, name) != parameter.default:
            raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}")


def _from_log(path: str | Path, log: list[Update], settings: InputSettings) -> Recording:
    refusals = (refusal for update in log for refusal in update.refusals)
    warnings = [f"{path}: {text}" for text in refusal_warnings(refusals)]
    warnings += dict.fromkeys(f"{path}: {text}" for update in log for text in update.warnings)
    standing = _standing(log)
    edges = in_one_dimension(standing[~is_absolute(standing)], settings)
    fixes = standing[is_absolute(standing)]
    fixes = fixes[np.isin(fixes["target"], index_poses(edges)[0])]
    return Recording(edges, warnings=warnings, log=log, absolute=fixes)


def _standing(log: list[Update]) -> Edges:
    """Each edge once, in order of arrival, unless it was withdrawn and not added again."""
    rows: dict[int, int] = {}
    count = 0
    tables = [concatenated([update.added, update.absolute]) for update in log]
    for update, table in zip(log, tables, strict=True):
        for withdrawn in update.withdrawn.tolist():
            rows.pop(withdrawn, None)
        for row, added in enumerate(table["id"].tolist(), count):
            rows.setdefault(added, row)
        count += len(table)
    return concatenated(tables)[list(rows.values())]
