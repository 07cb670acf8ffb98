"""Scores and cost of an FFN on FIB-25's training_sample2, stage by stage.

python benchmarks/ffn_scores.py DATA_ROOT CHECKPOINT FOLDER [option=value ...] [--edge N]

The options are those of infer.py, such as consensus=true. Each finished stage is kept in FOLDER,
so a killed run carries on. With --edge, only the first N^3 voxels are flooded and scored.
"""

import argparse
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from neuropil.artifacts.building import parse, plain
from neuropil.artifacts.checkpoints import load_model
from neuropil.decoding.filling import nearest_segments
from neuropil.evaluation.scoring import summarise
from neuropil.metrics.scorer import Scorer
from neuropil.models.ffn.consensus import consensus
from neuropil.models.ffn.resegmentation import agglomerate
from neuropil.models.ffn.segment_all import segment_all
from neuropil.volumes import Box, Volume, VoxelSize, open_volume
from neuropil.volumes.derived import map_ids

SIZE = VoxelSize(10, 10, 10)
TEST = Box((170, 0, 0), (250, 250, 250))


def main(options: argparse.Namespace) -> None:
    data = f"{options.root}/fibsem/training_sample2"
    truth = map_ids(*(open_volume(f"{data}/groundtruth.h5:{k}") for k in ("stack", "transforms")))
    image = open_volume(f"{data}/grayscale_maps.h5:raw")
    parts = [Box.of(3 * [options.edge])] if options.edge else [image.box, TEST]
    model: Any = load_model(options.checkpoint)
    given = dict(option.split("=") for option in options.settings)
    settings = plain(model.settings) | {name: yaml.safe_load(given[name]) for name in given}
    model.settings = parse(type(model.settings), settings)
    options.folder.mkdir(parents=True, exist_ok=True)

    began, in_network = time.perf_counter(), 0.0
    with model.predicting():
        context, seeds = model.flood_context(model.read_block(image, parts[0]))
    preparation, predict = time.perf_counter() - began, context.predict
    print(f"Preparing: {preparation:.0f} s", flush=True)

    def timed(*arguments: Any) -> np.ndarray:
        nonlocal in_network
        began = time.perf_counter()
        logits = predict(*arguments)
        in_network += time.perf_counter() - began
        return logits

    def stage(name: str, compute: Callable[[], Any]) -> Any:
        nonlocal in_network
        if not (path := options.folder / f"{name}.pickle").exists():
            began, context.calls, in_network = time.perf_counter(), 0, 0.0
            with model.predicting():
                result = compute()
            seconds = time.perf_counter() - began
            cost = (
                f"{context.calls} calls, {seconds:.0f} s, {in_network:.0f} s of them in the network"
            )
            path.write_bytes(pickle.dumps((result, cost)))
        result, cost = pickle.loads(path.read_bytes())
        labels = getattr(result, "labels", result)[context.core.slices]
        print(f"{name}: {len(np.unique(labels[labels > 0]))} segments; {cost}")
        filled = Volume(nearest_segments(labels, SIZE)[0])
        for part in parts:
            scorer = Scorer(pixel_error=False)
            scorer.add(filled.crop(part), truth.crop(part))
            sections = f"sections {part.start[0]}-{part.stop[0] - 1}"
            print(f"  {sections}, filled: {summarise(scorer.compute())}", flush=True)
        return result

    context.predict = timed
    first = stage("flood", lambda: segment_all(context, seeds))
    labels = first.labels
    if model.settings.consensus:
        labels = stage("consensus", lambda: consensus(context, first))
    if model.settings.agglomerate:
        stage("agglomeration", lambda: agglomerate(context, labels, SIZE))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("root")
    parser.add_argument("checkpoint")
    parser.add_argument("folder", type=Path)
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--edge", type=int)
    main(parser.parse_args())
