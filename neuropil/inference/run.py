"""Segmenting a volume from a checkpoint."""

import logging
import shlex
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from neuropil.artifacts.building import apply_settings, build_model, locate
from neuropil.artifacts.checkpoints import load_cues, load_model
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.gpus import free_memory
from neuropil.graphs.stored import GraphHeader, check_new_graph, write_graph
from neuropil.hardware import choose_device, counted, explaining_full_memory, what_runs
from neuropil.inference.adapting import adapt_greys, adapt_padding, adapt_scale
from neuropil.inference.graphing import Graph, plan_graph, segment_with_graph
from neuropil.inference.options import Inference, shard_shape
from neuropil.inference.result_check import ResultCheck
from neuropil.models.deprecated_hooks import OwnStreaming
from neuropil.models.protocols import DescribesMaps, streams, supports
from neuropil.models.segmenter import Segmenter
from neuropil.models.streaming import stream_volume
from neuropil.networks.compiling import compile_networks, explaining_failed_compiling
from neuropil.options import split
from neuropil.volumes import Box, Volume, VoxelSize, open_volume
from neuropil.volumes.formats.zarr_groups import image_of
from neuropil.volumes.location import Location
from neuropil.volumes.outputs import collecting_refusals, reserving
from neuropil.volumes.placing import place_attributes
from neuropil.volumes.survey import warn_of_flaws
from neuropil.volumes.volume import ArrayLike
from neuropil.volumes.writing import DEFAULT_KEY, check_output, spool, write_checked
from neuropil.weights import find_checkpoint

log = logging.getLogger(__name__)


def infer(config: Mapping[str, Any]) -> None:
    """Segment a volume as a config says, and write the labels and any maps.

    The options that `Inference` lacks belong to the model: its settings, and the paths of its maps.
    """
    job, options = split(Inference, config)
    model = _model(job)
    model.precision = job.precision
    maps = {name: str(path) for name in model.maps if (path := options.pop(name, None))}
    apply_settings(model, options, also_known=[*vars(job), *model.maps])
    compile_networks(model, job.compile)
    destinations, may_exist = {DEFAULT_KEY: job.output, **maps}, job.outputs_may_exist
    outputs = {name: check_output(text, may_exist, name) for name, text in destinations.items()}
    graph = check_new_graph(job.graph, may_exist) if job.graph else None
    _check_input_stays_unambiguous(job, outputs.values())
    with reserving({**outputs, "graph": graph and Location(graph)}, _inputs(job, options)):
        _segment(model, job, outputs)


def _inputs(job: Inference, settings: Mapping[str, Any]) -> dict[str, str | Path | None]:
    """Name all that is read. A setting that names a file has a suffix or a folder."""
    files = {
        name: value
        for name, value in settings.items()
        if isinstance(value, str) and (name == "seeds" or Path(value).stem != value)
    }
    named = {"checkpoint": job.checkpoint, "cues": job.cues}
    weights = {name: find_checkpoint(value) for name, value in named.items() if value}
    return {"input": job.input, "mask": job.mask, "exclude": job.exclude, **weights, **files}


def _check_input_stays_unambiguous(job: Inference, outputs: Collection[Location]) -> None:
    source = Location.parse(job.input)
    for output in () if source.key or source.url else outputs:
        is_label = image_of(output.path / (output.key or ""))
        if output.key and not is_label and output.path.resolve() == source.path.resolve():
            raise UserError(
                f"{output} would write into the input. Name the input's dataset, as in "
                f"{shlex.quote(f'{source.path}:raw')}, or choose another file."
            )


def _segment(model: Segmenter, job: Inference, outputs: Mapping[str, Location]) -> None:
    maps = {name: output for name, output in outputs.items() if name != DEFAULT_KEY}
    elsewhere = job.engine.name in ("dask", "slurm")  # those workers may have other devices
    device = choose_device("cpu" if elsewhere else job.device)

    volume = open_volume(job.input)
    box = Box.within(volume.shape, job.start, job.size)
    stated = job.voxel_size or volume.voxel_size
    if trained := bool(job.checkpoint or job.cues):
        adapt_scale(model, volume.name, stated, volume)
    voxel_size = stated or (model.preprocessing.voxel_size if trained else None)
    in_blocks = job.engine.cuts(
        model,
        box,
        masked=bool(job.mask),
        gpu_bytes=None if elsewhere else free_memory(device),
        outputs=outputs,
        graph=bool(job.graph),
    )
    adapt_padding(model, volume, box, job.padding)
    adapt_greys(model, volume.crop(box), job.mean, job.std)
    warn_of_flaws(volume.crop(box))
    notes = place_attributes(volume.crop(box), voxel_size) | {"voxel_size_assumed": not stated}
    check = (
        ResultCheck(stated, job.checkpoint, bool(job.mask or job.exclude)) if job.check else None
    )

    shard, header = shard_shape(job.shard, outputs.values()), None
    if job.graph:
        source = str(Location.parse(job.input).absolute())
        header = plan_graph(
            model, job.lowest_threshold, input=source, voxel_size=voxel_size, attributes=notes
        )
    model.exclusion = open_volume(job.exclude) if job.exclude else None

    if in_blocks:
        from neuropil.inference.blockwise.driver import Request, segment_blockwise  # imports Dask

        request = Request(
            input=job.input,
            region=box,
            mask=job.mask,
            output=outputs[DEFAULT_KEY],
            voxel_size=voxel_size,
            notes=notes,
            device=job.device,
            precision=job.precision,
            compile=job.compile,
            check=check,
            exclude=job.exclude,
            maps=maps,
            graph=(Path(job.graph).expanduser(), header) if job.graph and header else None,
            shard=shard,
            overwrite=job.overwrite,
        )
        segment_blockwise(model, request, job.engine)
        for written in filter(None, [job.graph, *outputs.values()]):
            log.info("Wrote %s", written)
        if check:
            check.warn(model, volume.crop(box), open_volume(str(outputs[DEFAULT_KEY])))
        return
    if job.mask:
        raise UserError("mask= skips blocks, so it cannot go with engine=memory.")

    model.to(device)
    threads = counted(torch.get_num_threads(), "thread")
    advice = "engine=local takes all."
    log.info("%s", what_runs(device, model.predicting_dtype, f"1 worker, {threads}", 1, advice))
    began = time.perf_counter()
    volume = replace(volume, voxel_size=stated)  # for seeds in nanometres
    with (
        explaining_full_memory("Add engine=local, and if need be a smaller engine.block."),
        explaining_failed_compiling(),
        _segmented(model, volume, box, maps, outputs[DEFAULT_KEY].path, header) as (arrays, kept),
        collecting_refusals() as independently,
    ):
        log.info("Segmented %s voxels in %.1f s", box.shape, time.perf_counter() - began)
        # This reads the input, which Windows makes us close if an output goes into its file.
        warning = check and check.message(
            model, volume.crop(box), Volume(arrays[DEFAULT_KEY]), "The result"
        )
        if job.graph and header and kept:
            header = replace(header, id=kept.digest, supervoxels=len(kept.tables["nodes"]["id"]))
            with independently():
                write_graph(job.graph, header, kept.supervoxels, kept.tables, job.overwrite, shard)
                log.info("Wrote %s", job.graph)
        for name, array in arrays.items():
            described = name in maps and supports(model, DescribesMaps)
            with independently():
                write_checked(
                    outputs[name],
                    array,
                    voxel_size,
                    overwrite=job.overwrite,
                    attributes=notes | (model.map_attributes(name) if described else {}),
                    labels=name == DEFAULT_KEY,
                    shard=shard,
                )
                log.info("Wrote %s", outputs[name])
        if warning:
            log.warning("%s", warning)


def _model(job: Inference) -> Segmenter:
    if job.checkpoint and not job.model:
        model = load_model(job.checkpoint, job.trust)
    elif job.model and not job.checkpoint:
        if locate(job.model["_target_"], Segmenter).learns:
            raise UserError("This model needs training. Give checkpoint=... in place of model.")
        model = build_model(job.model | {"earlier": None}, Preprocessing(VoxelSize(1, 1, 1)))
    else:
        raise UserError("Give checkpoint=..., or else a model=... that needs none; see --help.")
    if job.cues:
        if model.learns:
            raise UserError("This checkpoint was trained with its own cues. Leave out cues.")
        model.earlier = cues = load_cues(job.cues, job.trust)
        model.preprocessing = cues.preprocessing
    return model


@contextmanager
def _segmented(
    model: Segmenter,
    volume: Volume,
    box: Box,
    maps: Collection[str],
    output: Path,
    header: GraphHeader | None,
) -> Iterator[tuple[Mapping[str, ArrayLike], Graph | None]]:
    """Yield the maps and the labels, and any graph. A model that streams spools them to disk."""
    if header:
        graph = segment_with_graph(model, volume, box, maps, header.lowest_threshold)
        yield {**graph.segmentation.maps, DEFAULT_KEY: graph.segmentation.labels}, graph
    elif streams(model) and not maps:
        with spool(output, box.shape) as labels:
            own = supports(model, OwnStreaming)
            (type(model).stream if own else stream_volume)(model, volume, box, labels.__setitem__)
            yield {DEFAULT_KEY: labels}, None
    else:
        result = model.segment(volume, box, maps)
        yield {**result.maps, DEFAULT_KEY: result.labels}, None
