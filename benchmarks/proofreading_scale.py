"""The memory and the delays of `neuropil proofread` on a synthetic graph of a gigavoxel.

python benchmarks/proofreading_scale.py GRAPH FOLDER [TILES_Z TILES_Y TILES_X]

It tiles a small real graph and its image into FOLDER, unless they are there. Each tile mirrors the
last, and segments are joined across the seams, so that some run through the whole volume. Then it
starts the command, and sends it the requests that the page would. It makes every proposed edit.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil

from neuropil.graphs import StoredGraph, open_graph
from neuropil.graphs.stored import write_graph
from neuropil.graphs.tables import SCHEMAS, START, STOP, Table
from neuropil.volumes import Box, open_volume, write_volume
from neuropil.volumes.graph import components
from neuropil.volumes.placing import place_of

QUESTIONS = 12  # the first half as they are ranked, and then proposed splits
PANEL, CHUNK = 700, 512  # pixels across a panel, and across a chunk of the page


def tile(graph: StoredGraph, counts: tuple[int, ...], folder: Path) -> None:
    header, small, image = graph.header, graph.supervoxels.read(), open_volume(graph.header.input)
    greys, step = image.read(place_of(graph.supervoxels, image)), header.supervoxels
    tables = {table: graph.read(table) for table in SCHEMAS}
    rows: dict[Table, list[dict[str, Any]]] = {table: [] for table in SCHEMAS}
    ids, raw = (np.empty(np.multiply(small.shape, counts), a.dtype) for a in (small, greys))
    for number, index in enumerate(np.ndindex(*counts)):
        box, shift = Box.of(small.shape, np.multiply(index, small.shape)), number * step
        flipped = tuple(np.flatnonzero(np.mod(index, 2)).tolist())
        own = np.flip(np.where(small, small + shift, 0), flipped)
        ids[box.slices], raw[box.slices] = own, np.flip(greys, flipped)
        for table, columns in tables.items():
            moved = {name: columns[name] + shift for name in {"id", "u", "v"} & set(columns)}
            rows[table].append(columns | moved)
        nodes = rows["nodes"][-1]
        for axis, (start, stop) in enumerate(zip(START, STOP, strict=True)):
            low, high = nodes[start], nodes[stop]
            if axis in flipped:
                low, high = small.shape[axis] - high, small.shape[axis] - low
            nodes[start], nodes[stop] = low + box.start[axis], high + box.start[axis]
            if index[axis]:  # each supervoxel on the seam meets its mirror image
                v, contact = np.unique(own.take(0, axis), return_counts=True)
                v, contact = v[v != 0], contact[v != 0]
                seam = {"u": v - step * int(np.prod(counts[axis + 1 :])), "v": v}
                seam |= dict.fromkeys(["score", "level", *"zyx"], np.full(len(v), 0.99))
                rows["edges"].append(seam | {"contact": contact})
                rows["merges"].append(seam)
    whole = {
        table: {name: np.concatenate([row[name] for row in rows[table]]) for name in schema}
        for table, schema in SCHEMAS.items()
    }
    made, count = whole["merges"]["level"] > header.threshold, step * int(np.prod(counts))
    pairs = np.column_stack([whole["merges"][end][made] for end in "uv"]).astype(np.int64)
    whole["nodes"]["segment"] = components(count + 1, pairs)[1:]
    write_volume(name := folder.resolve() / "image.zarr", raw, header.voxel_size, overwrite=True)
    header = replace(header, id="tiled", input=str(name), supervoxels=count, attributes={})
    write_graph(folder / "graph", header, ids, whole)


class Client:
    """Stands in for the page. It keeps the wall time and the server's CPU time of each step."""

    def __init__(self, server: subprocess.Popen) -> None:
        self.server, self.open = psutil.Process(server.pid), build_opener(ProxyHandler({})).open
        self.times: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.states: dict[str, Any] = {"c": {}, "s": {}}
        self.peak = 0

    def connect(self, url: str) -> None:
        self.root, _, self.token = url.strip().rstrip("/").partition("/v/")
        self.wait(lambda: True)

    def wait(self, is_done: Callable[[], bool]) -> None:
        """Follow the messages until `is_done`. The view changes before them, so fetch it then."""
        for key, condition in [("c", is_done), ("s", lambda: True)]:
            with self.open(f"{self.root}/events/{self.token}?c=x&gs=&gc=", timeout=600) as events:
                for line in events:
                    if line.startswith(b"data: ") and (message := json.loads(line[6:]))["k"] == key:
                        self.states[key] = message["s"]
                        if condition():
                            break

    @property
    def status(self) -> str:
        return str(self.states["c"].get("statusMessages", {}).get("status"))

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        wall, processor = time.perf_counter(), sum(self.server.cpu_times()[:2])
        yield
        spent = sum(self.server.cpu_times()[:2]) - processor
        self.times[name].append((time.perf_counter() - wall, spent))
        self.peak = max(self.peak, self.server.memory_info().rss)

    def send(self, action: str) -> None:
        state = {"viewerState": self.states["s"], "mousePosition": self.states["s"]["position"]}
        before, body = self.status, json.dumps({"action": action, "state": state}).encode()
        self.open(f"{self.root}/action/{self.token}", body).read()
        self.wait(lambda: self.status != before)
        assert "failed" not in self.status, self.status

    def source(self, name: str, number: int = 0) -> str:
        sources = next(each for each in self.states["s"]["layers"] if each["name"] == name)[
            "source"
        ]
        source = sources[number] if isinstance(sources, list) else sources
        return str(source["url"] if isinstance(source, dict) else source).rpartition("/")[2]

    def draw(self, layers: list[str], sections: int, shape: tuple[int, ...]) -> None:
        x, y, z = map(int, self.states["s"]["position"])
        view = Box.of((sections, 1, 1), (z, y, x)).grow((0, PANEL // 2, PANEL // 2))
        for chunk in Box.of(shape).blocks((1, CHUNK, CHUNK)):
            for layer in layers if 0 not in (chunk & view).shape else ():
                ends = "/".join(",".join(map(str, end[::-1])) for end in (chunk.start, chunk.stop))
                self.open(f"{self.root}/neuroglancer/npz/{self.source(layer)}/1,1,1/{ends}").read()

    def mesh(self, layer: str, segments: list[Any]) -> None:
        for segment in segments:
            self.open(f"{self.root}/neuroglancer/mesh/{self.source(layer, 1)}/{segment}").read()


def proofread(client: Client, url: Iterator[str], shape: tuple[int, ...]) -> None:
    with client.timing("from the start to the first view"):
        client.connect(next(url))
        client.draw(["image", "segments"], 1, shape)
    with client.timing("and on to the ranking"):
        client.wait(lambda: "Edits so far" in client.status)
    for number in range(QUESTIONS):
        with client.timing("a question"):
            client.send("keyn")
        while number >= QUESTIONS / 2 and "two segments" in client.status:
            client.send("keyn")
        with client.timing("and its two sections"):
            client.draw(["image", "segments", "sides"], 2, shape)
        with client.timing("and its two meshes"):
            client.mesh("sides", [1, 2])
        merging = "two segments" in client.status
        if number % 3 == 0:
            client.send("escape")
            with client.timing("the first click of a split"):
                client.send("at:control+mousedown0")
            client.send("escape")
            client.send("keyn")
        with client.timing("a merge" if merging else "a split"):
            client.send("keym" if merging else "keys")
        assert ("Merged" if merging else "Split") in client.status, client.status
        with client.timing("the two sections after an edit"):
            client.draw(["segments"], 2, shape)
        if number == 0:
            with client.timing("the whole meshes after an edit"):
                client.mesh("segments", re.findall(r"\d+", client.status)[:1])


def main(small: str, folder: str, *counts: str) -> None:
    if not (path := Path(folder) / "graph").exists():
        tile(open_graph(small), tuple(map(int, counts)) or (12, 2, 2), Path(folder))
    graph = open_graph(path)
    largest = np.unique(graph.read("nodes", "segment")["segment"], return_counts=True)[1].max()
    print(f"{graph.supervoxels.shape} voxels in {graph.header.supervoxels} supervoxels,", end=" ")
    print(f"of which one segment has {largest}")
    with tempfile.TemporaryDirectory() as scratch:
        options = [f"graph={path}", f"edits={scratch}/edits", "browser=false"]
        command = [sys.executable, "-m", "neuropil", "proofread", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                proofread(client := Client(server), server.stdout, graph.supervoxels.shape)
                if (status := Path(f"/proc/{server.pid}/status")).exists():  # it knows the peak
                    client.peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
            finally:
                server.kill()
    print(f"The server's peak memory: {client.peak / 1e9:.2f} GB")
    print("| step | times | wall seconds, median and most | the server's CPU seconds |")
    for name, times in client.times.items():
        pairs = zip(np.median(times, axis=0), np.max(times, axis=0), strict=True)
        print(
            f"| {name} | {len(times)} |", *(f"{usual:.2f}, {most:.2f} |" for usual, most in pairs)
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
