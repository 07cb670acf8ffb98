"""From the links between blocks to global ids, by tasks that each hold one group's faces.

On the way up the tree, a task decides what it can of the graph that its two halves have left, and
of the links between them. It passes on the rest. On the way down, it learns the ids of what it had
passed on, and numbers the segments that it had finished.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neuropil.artifacts.receipts import RECEIPT, make_receipt, save_array
from neuropil.decoding.subgraph import Decision, Subgraph, Verdicts
from neuropil.inference.blockwise.joining import FACES, Arrays, DamagedResult, Joining
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.region_joining import BySupervoxels
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.inference.graph_tables import merge_levels
from neuropil.volumes.atomic import atomic
from neuropil.volumes.graph import components

BLOCK_BITS = 32
"""Until the end, a supervoxel's id is its block's number, shifted by this, plus its id there."""

_TOUCHING = ("touching", "touching_sums", "touching_places")


@dataclass(frozen=True)
class _Group:
    """The graph that is left in a group of blocks."""

    graph: Subgraph
    ids: np.ndarray
    """The id of one supervoxel of each node. An unfinished node is a single supervoxel."""
    until: np.ndarray
    """The level at which each node's last face is joined."""

    def stored(self) -> Arrays:
        arrays = {"ids": self.ids, "until": self.until, "node_sums": self.graph.node_sums}
        return {**arrays, **self.graph.edge_columns}

    def check(self) -> None:
        """Refuse a graph that would lead a compiled loop out of its arrays."""
        graph, edges = self.graph, self.graph.edges
        if not (
            self.ids.shape == self.until.shape == (graph.nodes,)
            and edges.dtype.kind == "i"
            and edges.shape[1:] == (2,)
            and graph.sums.ndim == 2
            and graph.sums.shape[1] >= 2
            and all(len(column) == len(edges) for column in graph.edge_columns.values())
            and 0 <= edges.min(initial=0) <= edges.max(initial=0) < graph.nodes
            and np.not_equal(*edges.T).all()
            and np.isfinite(graph.sums).all()
        ):
            raise DamagedResult

    def find(self, ids: np.ndarray, level: int) -> np.ndarray:
        """Give the nodes of these supervoxels, which were unfinished before this level."""
        among = np.flatnonzero(self.until >= level)
        among = among[np.argsort(self.ids[among])]
        return among[np.searchsorted(self.ids[among], ids)]


@dataclass(frozen=True)
class Gathering:
    """The two tasks of each group of blocks. Each reads and writes files alone."""

    plan: Plan
    joining: Joining

    @cached_property
    def tree(self) -> JoinTree:
        """The tree of the groups of blocks."""
        return JoinTree(self.plan.grid.counts)

    def join(self, level: int, number: int) -> None:
        """Decide what can be decided in a group, once its halves are done."""
        plan, children = self.plan, self.tree.children(level, number)
        if plan.result(f"join{level}", number).exists():  # its inputs may be gone
            return
        group, result = self._of_halves(level, number) if level else self._of_block(number)
        if group:
            group.check()
            if result.pop("settled", False):
                decision = Decision(Verdicts(), np.arange(group.graph.nodes), group.graph)
            else:
                decision = self.joining.decide(group.graph, group.until > level)
            rest, nodes = _passed_on(group, decision, level)
            plan.save(f"rest{level}", number, rest.stored())
            result |= self._numbering(decision, nodes)
            result |= _for_tables(group, decision, result, level) if plan.keeps_graph else {}
        below = [plan.load(f"join{level - 1}", child) for child in children]
        result["totals"] = np.array(
            [result.get("finished", 0), *(b["totals"].sum() for b in below)]
        )
        if plan.keeps_graph:
            own = np.array([[number, len(group.ids) if group else 0]])
            result["counts"] = np.concatenate([b["counts"] for b in below] or [own])
            result["digest"] = self._digest(number, below, result)
            if level == self.tree.top:
                self._save_offsets(result["counts"])
                result[RECEIPT] = make_receipt([plan.offsets])
        result["passed"] = np.array([len(rest.ids), len(rest.graph.edges)] if group else [0, 0])
        result["starts"] = np.cumsum([[0, 0], *(b["passed"] for b in below)], axis=0)
        plan.save(f"join{level}", number, result)
        for child in children:
            plan.result(f"rest{level - 1}", child).unlink(missing_ok=True)

    def _of_block(self, number: int) -> tuple[_Group | None, dict[str, np.ndarray]]:
        """Give a block's own graph, and its links to other blocks by the level that joins them."""
        block = self.plan.load("segment", number)
        if not (count := int(block.get("count", 0))):
            return None, {}
        if not 0 < count <= np.prod(self.plan.outer(number).shape):
            raise DamagedResult
        meetings = np.array([self.tree.meeting(number, step) for step in FACES], np.uint8)
        until, near = (
            (faces * meetings).max(axis=1) for faces in self.joining.at_faces(block, count)
        )
        ids = (number << BLOCK_BITS) + np.arange(count + 1)
        graph = self.joining.within(block, count)
        graph = replace(graph, near=np.maximum(*near[graph.edges.T]))
        graph = self._witnessed(graph, ids[graph.edges])
        graph = replace(graph, edges=graph.edges - 1, node_sums=graph.node_sums[1:])
        result = {name: block[name] for name in (*_TOUCHING, "settled") if name in block}
        if "touching" in result:
            result["touching"] = ids[result["touching"]]

        by_level: dict[int, list[Arrays]] = {}
        for step, other, before in self._neighbours(number):
            level, shift = self.tree.meeting(number, step), np.array([other, number]) << BLOCK_BITS
            links = self.joining.across(before, block, step)
            waits = np.maximum(near[links.edges[:, 1]], level) - np.uint8(level)
            links = replace(links, edges=links.edges + shift, near=waits)
            arrays = self._witnessed(links, links.edges).edge_columns
            if self.plan.keeps_graph and isinstance(self.joining, BySupervoxels):
                arrays |= self.joining.touching_across(before, block, step)
                arrays["touching"] = arrays["touching"] + shift
                arrays["touching_places"] = arrays["touching_places"] + self.plan.grid[number].start
            by_level.setdefault(level, []).append(arrays)
        for level, parts in by_level.items():
            result |= {f"{level}/{name}": each for name, each in _joined(parts).items()}
        if "touching" in result:
            result["touching_places"] = result["touching_places"] + self.plan.grid[number].start
        return _Group(graph, ids[1:], until[1:]), result

    def _neighbours(self, number: int) -> Iterator[tuple[tuple[int, ...], int, Arrays]]:
        blocks = self.tree.levels[0]
        for step in self.joining.steps:
            if (place := np.add(blocks[number].start, step).tolist()) in blocks.box:
                other = int(np.ravel_multi_index(tuple(place), blocks.counts))
                if int((before := self.plan.load("segment", other)).get("count", 0)):
                    yield step, other, before

    def _witnessed(self, graph: Subgraph, ids: np.ndarray) -> Subgraph:
        if not self.plan.keeps_graph:
            return graph
        return replace(graph, witnesses=ids, strengths=self.joining.strengths(graph))

    def _of_halves(self, level: int, number: int) -> tuple[_Group | None, dict[str, np.ndarray]]:
        """Combine the graphs that a group's halves have left, and add the links between them."""
        halves, nodes = [], 0
        for child in self.tree.children(level, number):
            if count := int(self.plan.load(f"join{level - 1}", child)["passed"][0]):
                half = dict(self.plan.load(f"rest{level - 1}", child))
                halves.append(half | {"edges": half["edges"] + np.int64(nodes)})
                nodes += count
        if not halves:
            return None, {}
        left = _joined(halves)
        ids, until = left.pop("ids"), left.pop("until")
        group = _Group(Subgraph(**left), ids, until)
        stored = (self.plan.load("join0", block) for block in self.tree.at_seam(level, number))
        links = _joined([part for each in stored if (part := under(f"{level}/", each))])
        if not links:
            return group, {}
        touching = {name: links.pop(name) for name in _TOUCHING if name in links}
        links["edges"] = group.find(links["edges"], level)
        graph = replace(group.graph, **_joined([group.graph.edge_columns, links]))
        return replace(group, graph=graph), touching

    def _numbering(self, decision: Decision, passed: np.ndarray) -> dict[str, np.ndarray]:
        """Give each node a slot, from which `number` makes its global id.

        Finished segments have the slots 0, 1, 2, ..., and those that are `passed` on -1, -2, ...
        """
        merges = decision.merges
        made = merges.levels > self.joining.threshold
        segments = decision.clusters
        if not made.all():
            segments = components(len(segments), merges.pairs[made])
        slots = np.zeros(int(segments.max()) + 1, np.int32)
        slots[segments[passed]] = -1 - np.arange(len(passed))
        finished = np.flatnonzero(slots == 0)
        slots[finished] = np.arange(len(finished))
        return {"slots": slots[segments], "finished": np.array(len(finished))}

    def _digest(self, number: int, below: Sequence[Arrays], result: Arrays) -> np.ndarray:
        """Hash the sizes, boxes and segments of all supervoxels in a group."""
        parts = [half["digest"] for half in below]
        if not below and "extents" in (block := self.plan.load("segment", number)):
            parts = [block["extents"]]
        data = b"".join(part.tobytes() for part in [*parts, result.get("slots", np.zeros(0))])
        return np.array(hashlib.sha256(data).hexdigest()[:16])

    def _save_offsets(self, counts: np.ndarray) -> None:
        in_order = counts[np.argsort(counts[:, 0]), 1]
        with atomic(self.plan.offsets) as draft, draft.open("wb") as file:
            save_array(file, np.append(0, in_order.cumsum()))

    def number(self, level: int, number: int) -> dict[str, np.ndarray]:
        """Give the `segments` of a group's nodes, once the group above it has stored its own.

        The result also has the `firsts` of the ids that its halves may use, and if the graph is
        kept, the `levels` at which its edges merge.
        """
        own = self.plan.load(f"join{level}", number)
        first, passed, waited = 1, np.zeros(0, np.int64), np.zeros(0)
        if level < self.tree.top:
            parent = self.tree.parent(level, number)
            half = self.tree.children(level + 1, parent).index(number)
            above = self.plan.load(f"number{level + 1}", parent)
            (node, edge), first = above["starts"][half], above["firsts"][half]
            passed, waited = above["segments"][node:], above["levels"][edge:]
        slots = own.get("slots", np.zeros(0, np.int32)).astype(np.int64)
        segments = first + slots
        segments[slots < 0] = passed[-1 - slots[slots < 0]]
        levels = own.get("levels", np.zeros(0))
        rows = own.get("rows", np.zeros(0, int))
        levels[rows >= 0] = np.fmax(levels[rows >= 0], waited[rows[rows >= 0]])
        firsts = first + own["totals"].cumsum()[:-1]
        return {"segments": segments, "levels": levels, "firsts": firsts, "starts": own["starts"]}


def can_go_on(plan: Plan) -> bool:
    """Tell whether the tasks that are not done still have the graphs that they would join."""
    tree, above = JoinTree(plan.grid.counts), set[int]()
    for level in reversed(range(tree.top + 1)):
        done = plan.done(f"join{level}")
        if above and len(done) < len(tree.levels[level]):
            return False
        for number in done - plan.done(f"rest{level}") if level < tree.top else ():
            waits = tree.parent(level, number) not in above
            if waits and plan.load(f"join{level}", number)["passed"][0]:
                return False
        above = done
    return True


def _passed_on(group: _Group, decision: Decision, level: int) -> tuple[_Group, np.ndarray]:
    """Give the graph that is left for the next level, and one member of each of its nodes."""
    rest, unfinished = decision.rest, np.flatnonzero(group.until > level)
    members = np.empty(rest.nodes, np.int64)
    members[decision.clusters[::-1]] = np.arange(len(decision.clusters))[::-1]
    members[decision.clusters[unfinished]] = unfinished
    kept = np.zeros(rest.nodes, bool)
    kept[rest.edges] = kept[decision.clusters[unfinished]] = True
    edges = (kept.cumsum(dtype=np.int32) - 1)[rest.edges]
    near = np.maximum(rest.near, 1) - np.uint8(1)
    graph = replace(rest, edges=edges, node_sums=rest.node_sums[kept], near=near)
    return _Group(graph, group.ids[members[kept]], group.until[members[kept]]), members[kept]


def _for_tables(group: _Group, decision: Decision, result: Arrays, level: int) -> Arrays:
    """Give the arrays from which the group's rows of the stored graph are made.

    `levels` and `rows` are for its edges, and then for the supervoxels that touch. `rows` names the
    edge that is passed on in their place, or is -1.
    """
    touching = group.find(result.get("touching", np.zeros((0, 2), np.int64)), level)
    asked, rest = np.concatenate([group.graph.edges, touching]), decision.rest
    keys = np.sort(decision.clusters[asked], axis=1).astype(np.int64) @ [rest.nodes, 1]
    waiting = np.append(rest.edges @ [rest.nodes, 1], rest.nodes**2)  # in order
    rows = np.searchsorted(waiting, keys)
    return {
        "levels": merge_levels(group.graph.nodes, decision.merges, asked),
        "rows": np.where(waiting[rows] == keys, rows, -1),
        "touching_nodes": touching,
        **{f"merges/{name}": each for name, each in vars(decision.merges).items()},
        **{f"candidates/{name}": each for name, each in vars(decision.candidates).items()},
    }


def under(prefix: str, arrays: Arrays) -> dict[str, np.ndarray]:
    """Read the arrays whose names start with `prefix`, and name them without it."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _joined(parts: Sequence[Arrays]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts or [{}])[0]}
