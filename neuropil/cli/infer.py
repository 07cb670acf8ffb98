"""`neuropil infer`"""

import logging
import os
from collections.abc import Sequence
from typing import Any

from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_volumes, read_options
from neuropil.conf.composing import read_group
from neuropil.errors import UserError, suggest
from neuropil.inference.blockwise.forking import start_fork_server
from neuropil.weights import find_checkpoint


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil infer` with these command-line arguments."""
    models = [each for each in arguments if each.startswith("model=")]  # a group, to Hydra
    rest = [each for each in arguments if each not in models]
    given = {each.partition("=")[0] for each in arguments}
    if "graph" in given and not given & {"input", "-h", "--help"}:
        raise UserError("To segment from a stored graph, give: neuropil agglomerate graph=...")
    options = read_options("infer", rest, paths=["checkpoint", "cues", "input", "output", "graph"])
    if models:
        options["model"] = read_group(*models[-1].split("=", 1))
    _check(options)
    # With huge pages, PyTorch's first use of its memory takes a tenth of the time on Linux.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if options["engine"]["name"] == "local":
        start_fork_server()

    with importing_torch():
        from neuropil.hardware import keep_freed_memory
        from neuropil.inference.run import infer

    keep_freed_memory()
    infer(options)


def _check(options: dict[str, Any]) -> None:
    """Refuse the mistakes that show without the model, which takes seconds to import."""
    from neuropil.artifacts.headers import possible_options, stored_settings
    from neuropil.graphs.stored import check_new_graph
    from neuropil.inference.options import Inference, shard_shape
    from neuropil.options import split
    from neuropil.volumes import Box
    from neuropil.volumes.writing import check_output

    job, own = split(Inference, options)
    if bool(job.checkpoint) == bool(job.model):
        raise UserError("Give checkpoint=..., or else a model=... that needs none; see --help.")
    path = find_checkpoint(job.checkpoint) if job.checkpoint else None
    stored = stored_settings(path) if path else None
    if own and stored:
        settings, maps = possible_options()
        if wrong := sorted(own.keys() - {*stored, *settings, *maps}):
            hint = suggest(wrong[0], [*stored, *vars(job), *maps])
            raise UserError(f"There is no option {wrong[0]} for this checkpoint. {hint}")
    check_volumes(options, ["input", "mask", "exclude"])
    may_exist = job.outputs_may_exist
    shard_shape(job.shard, [output := check_output(job.output, may_exist)])
    if job.graph:
        check_new_graph(job.graph, may_exist)
    chosen = (stored or {}) | own
    may_stream = job.trust or chosen.get("mode") == "stream" or chosen.get("seeds")
    if not may_stream and (shape := _shape_of_store(job.input)):
        job.engine.check_labels_fit(Box.within(shape, job.start, job.size), [output])


def _shape_of_store(source: str) -> tuple[int, int, int] | None:
    """Give the shape of a chunked volume, which opens at once. Its warnings come later."""
    from neuropil.volumes import open_volume
    from neuropil.volumes.location import HDF5_SUFFIXES, Location

    location = Location.parse(source)
    is_precomputed = location.url or (location.path / "info").is_file()
    chunked = is_precomputed or location.suffix in (".zarr", ".n5", *HDF5_SUFFIXES)
    if not chunked or "objects" in location.hints:
        return None
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        return open_volume(source).shape
    finally:
        logging.disable(before)
