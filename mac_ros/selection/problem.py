"""A selection problem in the form that every method works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.errors import InputError
from mac_ros.selection.items import Groups, Items, Singles
from mac_ros.spectral.components import Components, spanning_forest
from mac_ros.spectral.laplacian import Laplacian, differences, shared_order

EdgeArrays: TypeAlias = Sequence[ArrayLike]  # (i, j, weight)

TIE = 1e-9  # relative difference between two scores that rounding error could make
_BITS = 36  # of a weight that count: fewer than scaling it leaves intact
_LIGHTEST = 1e-100  # relative weight whose square is still a normal number


class Links(NamedTuple):
    """Weighted edges between nodes numbered from 0."""

    i: IndexArray
    j: IndexArray
    weight: FloatArray

    def take(self, which: IndexArray) -> "Links":
        return Links(self.i[which], self.j[which], self.weight[which])

    def joined(self, other: "Links") -> "Links":
        return Links._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def energy(self, vectors: FloatArray, shares: FloatArray) -> FloatArray:
        """w_k Σ p (a_kᵀ v)² for each edge, over rows v with `shares` p; p may be a matrix."""
        across = differences(vectors, self.i, self.j)
        return shares @ np.square(across, out=across) * self.weight


@dataclass(frozen=True)
class Problem:
    """Fixed edges and candidates over `nodes` nodes. Eigenvalues come out in units of `scale`.

    A selection is an array of indices into the `items`, which are the candidates themselves
    unless there are `groups`.
    """

    nodes: int
    fixed: Links
    candidates: Links
    scale: float = 1.0
    join_depth: int = 1  # closures that a join between pieces rests on, where there are as many
    mass: FloatArray | None = None  # poses that each node stands for; one each if None
    groups: Groups | None = None
    _found: dict[str, bool] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_arrays(cls, fixed: EdgeArrays, candidates: EdgeArrays) -> "Problem":
        """Check a caller's edges, number their nodes densely and take the scale out."""
        (a, b, fixed_weight), (c, d, weight) = _checked(fixed, "fixed"), _checked(candidates)
        nodes, ends = _renumber(np.concatenate([a, b, c, d]))
        ends_of = np.split(ends, np.cumsum([len(a), len(a), len(c)]))
        scale = float(max(fixed_weight.max(initial=0), weight.max(initial=0))) or 1.0
        return cls(
            nodes,
            Links(ends_of[0], ends_of[1], normalised(fixed_weight, scale)),
            Links(ends_of[2], ends_of[3], normalised(weight, scale)),
            scale,
        )

    @cached_property
    def items(self) -> Items:
        return self.groups or Singles(len(self.candidates.i))

    @property
    def size(self) -> int:
        return self.items.count

    def heaviest(self) -> IndexArray:
        """All items, by weight for their cost."""
        return np.argsort(-self.items.per_cost(self.candidates.weight), kind="stable")

    @cached_property
    def pieces(self) -> Components:
        """The components of the fixed edges alone."""
        return Components(self.nodes, self.fixed.i, self.fixed.j, self.mass)

    @cached_property
    def components(self) -> Components:
        """The components with every candidate in."""
        if self.pieces.count == 1:
            return self.pieces
        return Components(self.nodes, *self.fixed.joined(self.candidates)[:2], self.mass)

    @cached_property
    def _order(self) -> IndexArray | None:
        return shared_order(self.nodes, *self.fixed.joined(self.candidates)[:2])

    @property
    def joins_needed(self) -> int:
        return self.pieces.count - self.components.count

    def laplacian(self, members: IndexArray | None = None, exact: bool = False) -> Laplacian:
        """Analysed but not factored, over the fixed edges and then these candidates (or all)."""
        links = self.fixed.joined(
            self.candidates if members is None else self.candidates.take(members)
        )
        sparse = self._found.get("sparse", False)  # then so is every subgraph: none needs a look
        laplacian = Laplacian(self.components, links.i, links.j, self._order, exact or sparse)
        if members is None and not exact:
            self._found["sparse"] = not laplacian.iterative
        return laplacian

    def weights(self, candidate_weights: FloatArray) -> FloatArray:
        """The weights for a Laplacian from laplacian()."""
        return np.concatenate([self.fixed.weight, candidate_weights])

    def factored(self, chosen: IndexArray) -> Laplacian:
        edges = self.items.edges(chosen)
        return self.laplacian(edges).factor(self.weights(self.candidates.weight[edges]))

    def joins(self, ranking: IndexArray) -> IndexArray:
        """The items that join the pieces: `join_depth` disjoint forests, one after another.

        d such forests cross every cut d times, or as often as the candidates do.
        """
        joins, piece = ranking[:0], self.pieces.labels
        for _ in range(self.join_depth if self.joins_needed else 0):
            rest = ranking[~self.mask(joins)[ranking]]
            i, j, _ = self.candidates.take(self.items.edges(rest))
            forest = spanning_forest(self.pieces.count, piece[i], piece[j])
            joins = np.concatenate([joins, self.items.bringing(rest, forest)])
        return joins

    def with_joins(self, chosen: IndexArray, budget: float = np.inf) -> IndexArray:
        """`chosen` and the heaviest joins that it lacks, all joins first.

        Groups whose joins would cost more than `budget` get cheaper ones.
        """
        if self.joins_needed == 0:
            return chosen
        others = np.flatnonzero(~self.mask(chosen))
        others = others[
            np.argsort(-self.items.per_cost(self.candidates.weight)[others], kind="stable")
        ]
        joins = self.joins(np.concatenate([chosen, others]))
        if self.groups and self.groups.cost(joins) > budget:
            joins = self.groups.cheap_joins
        return np.concatenate([joins, chosen[~self.mask(joins)[chosen]]])

    def connected(self, chosen: IndexArray, budget: float | None = None) -> IndexArray:
        """`chosen` and the joins that it lacks, cut from its end to `budget` or its own cost."""
        budget = self.items.cost(chosen) if budget is None else budget
        return self.items.within(self.with_joins(chosen, budget), budget)

    def given(self, kept: IndexArray) -> tuple["Problem", IndexArray]:
        """The problem with `kept` fixed, and which of our candidates its own are."""
        rest = np.flatnonzero(~self.mask(kept))
        fixed = self.fixed.joined(self.candidates.take(kept))
        return replace(self, fixed=fixed, candidates=self.candidates.take(rest)), rest

    def mask(self, chosen: IndexArray) -> BoolArray:
        mask = np.zeros(self.size, bool)
        mask[chosen] = True
        return mask


def _checked(edges: EdgeArrays, name: str = "candidate") -> tuple[KeyArray, KeyArray, FloatArray]:
    try:
        first, second, weights = edges if len(edges) else ((), (), ())
        weight = np.asarray(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} edges must be three arrays, (i, j, weight)") from error
    i, j = _node_ids(first, name), _node_ids(second, name)
    if weight.ndim != 1 or not i.shape == j.shape == weight.shape:
        shapes = f"{i.shape}, {j.shape} and {weight.shape}"
        raise InputError(f"{name} edges need i, j and weight of one length, not {shapes}")
    for bad, cause in (
        (~(np.isfinite(weight) & (weight > 0)), "has a weight that is not positive and finite"),
        (i == j, "joins a node to itself"),
    ):
        if bad.any():
            k = int(np.argmax(bad))
            raise InputError(f"{name} edge {k} ({i[k]}, {j[k]}, {weight[k]}) {cause}")
    return i, j, weight


def _node_ids(values: ArrayLike, name: str) -> KeyArray:
    ids = np.asarray(values)
    if ids.dtype.kind not in "iu" and not isinstance(values, np.ndarray):
        ids = np.array(values, object)  # NumPy would make floats of a list with large keys
    try:
        with np.errstate(invalid="ignore"):
            keys = ids.astype(np.uint64)
        exact = ids.dtype.kind != "f" or (np.abs(ids) < 2**53).all()
        if exact and (ids >= 0).all() and (keys == ids).all():
            return keys
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the nodes of {name} edges must be whole numbers from 0 to 2**64 - 1")


def _renumber(ids: KeyArray) -> tuple[int, IndexArray]:
    if len(ids) and ids.max() < 2 * len(ids):  # small ids need no sort
        used = np.bincount(ids.astype(np.intp)) > 0
        return int(used.sum()), (np.cumsum(used) - 1)[ids.astype(np.intp)]
    distinct, position = np.unique(ids, return_inverse=True)
    return len(distinct), position


def normalised(weight: FloatArray, scale: float) -> FloatArray:
    """Rounded, so that rescaled weights break every tie the same way."""
    mantissa, exponent = np.frexp(np.maximum(weight / scale, _LIGHTEST))
    return np.ldexp(np.rint(mantissa * 2.0**_BITS), exponent - _BITS)
