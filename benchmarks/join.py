"""The join alone, on a synthetic graph: its time, its memory, and whether it is right.

python benchmarks/join.py FOLDER 4,5,5 10,10,10    # blocks along z, y, x; FOLDER needs 4 GB

A block has 100,000 supervoxels, in a lattice. The objects are a woodpile of neurites along z and x,
2 x 2 supervoxels thick and 100 long, so that each crosses two or three blocks. One supervoxel in
ten is only weakly joined to its neurite, and so must wait for it. The pattern repeats every other
block, which spares generating most of them. The decoder is `mean`, and the tasks are those of
`neuropil infer`, on one local Dask worker. For Linux.
"""

import os
import re
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from distributed import Client

from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.decoding.affinities import NEAREST
from neuropil.decoding.region_graph import RegionGraph
from neuropil.inference.blockwise import stages, tasks
from neuropil.inference.blockwise.cluster import connect
from neuropil.inference.blockwise.engine import Engine
from neuropil.inference.blockwise.joining import SIDES
from neuropil.inference.blockwise.plan import Plan
from neuropil.inference.blockwise.region_joining import ByRegionGraph, shells
from neuropil.inference.blockwise.tree import JoinTree
from neuropil.volumes import Box
from neuropil.volumes.blocks import Grid
from neuropil.volumes.geometry import paired_slices

BLOCK, LENGTH = (50, 40, 50), 100


def objects(box: Box) -> np.ndarray:
    """Give the true (z, y, x) ids of a box of the lattice."""
    z, y, x = np.ogrid[box.slices]
    along, across = np.where(y // 2 % 2, z, x), np.where(y // 2 % 2, x, z)
    neurite = (y // 2 + 1) << 20 | (across // 2 + 1)
    shift = (y % BLOCK[1] // 2 * 37 + across % LENGTH // 2 * 11) % LENGTH
    return neurite << 8 | (along + shift + LENGTH) // LENGTH


def generate(plan: Plan, number: int) -> None:
    """Store a block as its own task would after the watershed, with its safe merges made."""
    own, rng = plan.grid[number], np.random.default_rng(number)
    truth = objects(Box(own.grow((1, 1, 1)).start, own.stop))
    labels = np.arange(1, np.prod(BLOCK) + 1, dtype=np.uint32).reshape(BLOCK)
    doubt = np.where(rng.random(truth.shape) < 0.1, 0.45, 0.1)
    stored = {"labels": labels, **dict(zip(SIDES, shells(labels, (1, 1, 1)), strict=True))}
    edges, means = [], []
    for axis, offset in enumerate(NEAREST):
        here, there = Box.of(BLOCK, (1, 1, 1)).slices, Box.of(BLOCK, np.add(offset, 1)).slices
        noise = rng.random(BLOCK, np.float32)
        inside = 1 - np.maximum(doubt[here], doubt[there]) * (1 + noise) / 2
        values = np.where(truth[here] == truth[there], inside, 0.3 * noise).astype(np.float32)
        stored[f"face{axis}"] = values.take([0], axis)
        later, earlier = paired_slices(offset)
        edges.append(np.stack([labels[earlier].ravel(), labels[later].ravel()], 1, dtype=np.int64))
        means.append(values[later].ravel())
    total = np.concatenate(means, dtype=float)
    columns = np.concatenate(edges), np.ones(len(total)), total, np.zeros((len(total), 0))
    cut_off = np.concatenate([np.greater(own.start, 0), np.less(own.stop, plan.grid.box.stop)])
    joining = tasks.joining(plan)
    assert isinstance(joining, ByRegionGraph)
    graph = RegionGraph(labels.size + 1, *columns)
    plan.save("segment", number, joining.with_graph(stored, graph, cut_off))


def usage() -> tuple[float, float]:
    """Give this process's seconds of CPU, and its peak gigabytes since the last call."""
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    Path("/proc/self/clear_refs").write_text("5")
    return sum(os.times()[:2]), peak * 1024 / 1e9


def check(plan: Plan) -> str:
    """Compare the ids along the diagonal of the blocks, and the number of all, with the truth."""
    pairs, (depth, height, width) = [], plan.grid.box.shape
    for number in np.linspace(0, len(plan.grid) - 1, 25, dtype=int).tolist():
        names = plan.load("number0", number)["segments"]
        found = names[plan.load("segment", number)["labels"] - 1]
        pairs.append(np.unique(found.astype(np.int64) << 40 | objects(plan.grid[number])))
    both = np.unique(np.concatenate(pairs))
    alike = len(both) == len(np.unique(both >> 40)) == len(np.unique(both & (2**40 - 1)))
    layers = (objects(Box.of((depth, 1, width), (0, y, 0))) for y in range(0, height, 2))
    true = sum(len(np.unique(layer)) for layer in layers)
    segments = plan.load(f"join{JoinTree(plan.grid.counts).top}", 0)["totals"].sum()
    return f"{segments} segments for {true} objects; the sampled blocks are right: {alike}"


def lay_out(client: Client, plan: Plan) -> None:
    """Generate one block of each kind, and link the files of the others to it."""
    firsts: dict[tuple[int, ...], int] = {}
    for number in range(len(plan.grid)):
        index = np.array(np.unravel_index(number, plan.grid.counts))
        kind = (*index[::2] % 2, *(index == 0), *(index + 1 == plan.grid.counts))
        if (first := firsts.setdefault(kind, number)) == number:
            client.submit(generate, plan, number).result()
        else:
            plan.result("segment", number).parent.mkdir(exist_ok=True)
            os.link(plan.result("segment", first), plan.result("segment", number))


def measure(client: Client, engine: Engine, folder: Path, counts: list[int]) -> None:
    model = load_model("snemi3d-unet")
    model.settings = replace(model.settings, decoder="mean", threshold=0.5)
    grid = Grid(Box.of(np.multiply(BLOCK, counts)), BLOCK)
    plan = Plan(folder, "", None, grid.box, grid, (1, 1, 1), "cpu", 32, 1, "")
    save_model(model, plan.model, {})
    lay_out(client, plan)
    (before, idle), own = client.submit(usage, pure=False).result(), usage()[0]
    print(f"{np.prod(grid.box.shape):,} supervoxels. The worker starts with {idle:.2f} GB.")
    print("stage | tasks | worker's CPU s | driver's CPU s | wall s | worker's peak GB")
    for stage in stages.joining(plan, model):
        began = time.perf_counter()
        stage.run(client, plan, engine)
        (after, peak), now = client.submit(usage, pure=False).result(), usage()[0]
        costs = after - before, now - own, time.perf_counter() - began, peak
        print(stage.title, len(stage.numbers), *(f"{n:.2f}" for n in costs), sep=" | ", flush=True)
        before, own = after, now
    print(check(plan), flush=True)


def main(folder: str, *sizes: str) -> None:
    engine = Engine("local", None, None, 1, 1, 0, 600)
    with connect(engine, "cpu") as client:
        for size in sizes:
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                measure(client, engine, Path(scratch), list(map(int, size.split(","))))


if __name__ == "__main__":
    main(*sys.argv[1:])
