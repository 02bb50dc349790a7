"""A state_dir, opened with the settings and the source that it was made with."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mac_ros.errors import StoreError
from mac_ros.formats.recording import Recording
from mac_ros.graph.absolute import is_absolute, is_tilt
from mac_ros.graph.covariances import in_one_dimension
from mac_ros.graph.edges import concatenated
from mac_ros.graph.placement import stamps_of
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.settings import SparsifierSettings
from mac_ros.online.store import FILE, copy_of
from mac_ros.parameters import Settings
from mac_ros.sources import make_source
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Source

SOURCE_NOTE = "source_settings"


def is_state_dir(path: str | Path) -> bool:
    """The folder, or the file in it."""
    return os.path.isfile(_folder(path) / FILE)


def refuse_renamed_store(path: str | Path) -> None:
    """A backup of the store is SQLite too, and would be taken for a damaged bag."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return
    with open(path, "rb") as stream:
        header = stream.read(72)
    application_id = header[68:]
    if header.startswith(b"SQLite format 3") and application_id == b"MACR":
        raise StoreError(
            f"{path} is a saved map under another name: put it in a folder as {FILE}, "
            "and give that folder"
        )


@contextmanager
def opened(path: str | Path, writing: bool = False) -> Iterator[tuple[NodeSparsifier, Source]]:
    """After a cycle, as a node would start. Without `writing` it is a temporary copy."""
    folder = str(_folder(path))
    if not is_state_dir(folder):
        raise StoreError(f"state_dir {path} holds no map: it has no {FILE}")
    with ExitStack() as resources:
        with _no_node_in(folder):
            if not writing:
                folder = resources.enter_context(copy_of(folder))
            store = NodeSparsifier(state_dir=folder)
        with closing(store):
            settings, source = _settings_of(store), make_source(_source_settings_of(store))
        sparsifier = NodeSparsifier(**settings | {"state_dir": folder})
        resources.enter_context(closing(sparsifier))
        sparsifier.resume(source.restore)
        sparsifier.starts = {start.key: start for start in source.starts}
        sparsifier.cycle()
        yield sparsifier, source


def save_source(sparsifier: NodeSparsifier, source: Source) -> None:
    """Store what was done to a source that `opened` gave."""
    update = source.drain()
    state = (sparsifier.noted("source") or {}) | source.state()
    sparsifier.receive(update.added, update.withdrawn, 0, state, update.journal)


def read_state_dir(path: str | Path) -> Recording:
    """The map as it was decided: without what is rejected, and with its refined poses."""
    with opened(path) as (sparsifier, source):
        sketch, listing = sparsifier.survey()
    believed = listing.having("pinned", "retained", "dropped", "believed").edges
    published, absolute = sketch.published, is_absolute(believed)
    odometry = published.graph()
    edges = concatenated([odometry[~odometry["closure"]], believed[~absolute]])
    measured = published.closures()[0]
    warnings = []
    if rejected := np.count_nonzero(listing.states == "rejected"):
        warnings.append(f"{path}: {rejected:,} rejected measurements are left out")
    return Recording(
        in_one_dimension(edges, published.settings),
        sketch.refined().trajectory,
        warnings,
        pinned=published.pinned,
        stamps=stamps_of(sketch.starts),
        absolute=concatenated([believed[absolute], measured[is_tilt(measured)]]),
        saved_datum=source.datum,
    )


@contextmanager
def _no_node_in(folder: str) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if not isinstance(error.__cause__, BlockingIOError):
            raise
        raise StoreError(
            f"state_dir {folder} is in use by a running sparsifier: stop it first. "
            "Without --state-dir, the commands closures and overrule ask that node itself"
        ) from error


def _folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path.parent if path.name == FILE else path


def _settings_of(store: NodeSparsifier) -> dict[str, Any]:
    """An earlier release noted none, so its store gets the budget that keeps what it retains."""
    if noted := store.noted("settings"):
        return _known(noted, SparsifierSettings)
    return {"budget": len(store.retained()), "reserve": -1}


def _source_settings_of(store: NodeSparsifier) -> SourceSettings:
    if noted := store.noted(SOURCE_NOTE):
        return SourceSettings(**_known(noted, SourceSettings))
    streamed = (store.noted("source") or {}).keys() & {"follower", "tracking"}
    return SourceSettings(source="odometry" if streamed else "native")


def _known(values: dict[str, Any], group: type[Settings]) -> dict[str, Any]:
    """A newer release may have noted more."""
    return {name: values[name] for name in group.parameters() if name in values}
