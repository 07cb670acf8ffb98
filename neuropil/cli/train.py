"""`neuropil train`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from neuropil.cli.console import show_messages
from neuropil.cli.importing import importing_torch
from neuropil.cli.options import check_checkpoints, check_volumes
from neuropil.datamodules.label_size import check_named_labels
from neuropil.training.command import in_sweep, job_options, run_jobs


def run(arguments: Sequence[str]) -> None:
    """Run `neuropil train` with these command-line arguments: one run, or a sweep."""
    run_jobs(arguments, _job)


def _check_paths(options: dict[str, Any]) -> None:
    """Refuse a missing file now, and not after the seconds that importing PyTorch takes."""
    resumes = (Path(str(options["run_dir"])).expanduser() / "checkpoints" / "last.ckpt").exists()
    check_checkpoints(options, ["init"] if resumes else ["init", "earlier"])
    if (data := options["data"]).get("_target_") == "neuropil.datamodules.custom.Custom":
        check_volumes(data, [name for name in data if name.endswith(("image", "labels", "mask"))])
        check_named_labels(data)


def _job(config: DictConfig) -> float | None:
    """One run. A sweeper gets its error."""
    show_messages()  # in a launcher's own process too
    options = job_options(config)
    _check_paths(options)
    with importing_torch():
        from neuropil.evaluation.scoring import error_of
        from neuropil.hardware import keep_freed_memory
        from neuropil.training.run import train

    keep_freed_memory()
    scores = train(options, in_sweep=in_sweep())
    return error_of(scores, options["criterion"]) if scores else None
