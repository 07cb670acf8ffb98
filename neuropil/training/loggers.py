"""Where a run's curves go: always to a CSV file, by default to wandb, and to any other logger."""

import csv
import io
import logging
import os
import re
import shlex
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from neuropil.artifacts.run_folder import RunFolder, read_metrics
from neuropil.errors import UserError, install_command
from neuropil.options import parse, plain
from neuropil.parts import build_part
from neuropil.volumes.atomic import write_text, writing

log = logging.getLogger(__name__)

# In seconds. By default wandb waits 90 for a server at the start, and for ever at the end.
_TIMEOUTS = {"init_timeout": 20.0, "finish_timeout": 600.0}


class MetricsFile(Logger):
    """A CSV logger that keeps the rows of a resumed run, which Lightning's own would erase."""

    def __init__(self, path: Path, resumed_at: int = 0) -> None:
        self.path = path
        self.rows = [row for row in read_metrics(path) if row["step"] <= resumed_at]
        self.columns: list[str] = []

    @property
    def name(self) -> str:
        """The logger's name, for Lightning."""
        return "csv"

    @property
    def version(self) -> int:
        """The logger's version, for Lightning. It is always 1."""
        return 1

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the run folder has the config."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Append a row. The file is rewritten if the row brings a new column."""
        row = {"step": step or 0, **{name: float(value) for name, value in metrics.items()}}
        self.rows.append(row)
        if row.keys() <= set(self.columns):
            with writing(self.path), self.path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self.columns, lineterminator="\n").writerow(row)
            return
        self.columns = list(dict.fromkeys(name for row in self.rows for name in row))
        writer = csv.DictWriter(text := io.StringIO(), self.columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_text(self.path, text.getvalue())


@dataclass(frozen=True)
class WandbSettings:
    """The options of logging to wandb."""

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str = "neuropil"
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()


def split_loggers(config: Mapping[str, Any]) -> tuple[WandbSettings, dict[str, Any]]:
    """Split the option `logger` into wandb's settings and the configs of other loggers.

    Those are its entries that have a `_target_`, or else the whole, if that has one.
    """
    usual, off = plain(WandbSettings()), WandbSettings(mode="disabled")
    others = {f"logger.{k}": v for k, v in config.items() if isinstance(v, Mapping)}
    own = {k: v for k, v in config.items() if not isinstance(v, Mapping)}
    if "_target_" in config:  # the defaults of wandb may have been merged into it
        given = {k: v for k, v in config.items() if k not in usual or v not in (usual[k], off.mode)}
        return off, {"logger": given}
    return off if others and not own else parse(WandbSettings, own, "logger"), others


def build_loggers(parts: Mapping[str, Any], folder: RunFolder) -> list[Logger]:
    """Make the loggers that the user named. One that takes a `save_dir` gets the run's folder."""
    try:
        return [build_part(v, Logger, name, save_dir=str(folder.path)) for name, v in parts.items()]
    except UserError as error:
        if isinstance(error.__cause__, ModuleNotFoundError) and "tensorboard" in str(error):
            raise UserError(
                f"This logger needs TensorBoard. Run: {install_command('tensorboard')}"
            ) from error
        raise


def log_folders(settings: WandbSettings, parts: Mapping[str, Any]) -> list[str]:
    """Name the subfolders of a run into which wandb and the other loggers write."""
    names = [str(part.get("name") or "lightning_logs") for part in parts.values()]
    return names if settings.mode == "disabled" else [*names, "wandb", ".wandb"]


def takes_pictures(logger: Logger) -> bool:
    """Tell whether `log_picture` works with this logger."""
    return isinstance(logger, WandbLogger | TensorBoardLogger)


def log_picture(logger: Any, name: str, picture: np.ndarray, caption: str, step: int) -> None:
    """Send a uint8 (y, x, 3) picture to wandb or TensorBoard."""
    if isinstance(logger, WandbLogger):
        logger.log_image(name, [picture], step, caption=[caption])
    else:
        logger.experiment.add_image(name, picture, step, dataformats="HWC")


def wandb_mode(asked: str) -> str:
    """Resolve wandb's mode. It is online only for a user who is logged in, to avoid a prompt."""
    mode = os.environ.get("WANDB_MODE") or "online" if asked == "auto" else asked
    if mode != "online" or _logged_in():
        return mode
    if "online" in (asked, os.environ.get("WANDB_MODE")):
        log.warning("You are not logged in to wandb, so it logs offline. Run: wandb login")
    return "offline"


def _logged_in() -> bool:
    import wandb

    try:
        return wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        log.warning("wandb cannot use your login (%s), so it logs offline.", error)
        return False


def start_wandb(
    settings: WandbSettings, folder: RunFolder, config: Mapping[str, Any]
) -> WandbLogger | None:
    """Begin the folder's wandb run, or take it up again."""
    mode: Any = wandb_mode(settings.mode)
    if mode == "disabled":
        return None
    import wandb  # takes a second, which runs without it should not pay

    run_id = _wandb_id(folder)
    timeouts = {k: v for k, v in _TIMEOUTS.items() if f"WANDB_{k.upper()}" not in os.environ}

    def start(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            id=run_id,
            resume="allow" if mode == "online" else None,
            dir=folder.path,
            config=dict(config),
            project=settings.project,
            entity=settings.entity,
            name=settings.name or folder.path.resolve().name,
            group=settings.group,
            tags=settings.tags,
            settings=wandb.Settings(silent=True, console="off", **timeouts),
        )

    try:
        run = start(mode)
    except wandb.Error as error:
        log.warning("wandb could not go online (%s), so it logs offline.", error)
        run = start("offline")
    if run.offline:
        log.info(
            "wandb logs offline. To upload: wandb sync %s", shlex.quote(str(Path(run.dir).parent))
        )
    else:
        log.info("wandb logs to %s", run.url)
    run.define_metric("*", step_metric="trainer/global_step")
    return WandbLogger(experiment=run)


def _wandb_id(folder: RunFolder) -> str:
    """Give the id of the folder's wandb run, or make one. wandb puts it into paths and URLs."""
    if folder.wandb_id.exists():
        with folder.wandb_id.open(encoding="utf-8", errors="replace") as file:
            if re.fullmatch(r"\w[\w.-]{0,127}", stored := file.read(200).strip()):
                return stored
        log.warning("%s holds no id, so wandb begins a new run.", folder.wandb_id)
    agent = os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID")
    write_text(folder.wandb_id, new := agent or uuid.uuid4().hex[:12])
    return new


def for_earlier_stage(logger: WandbLogger) -> WandbLogger:
    """Return a logger to the same wandb run, whose names start with `earlier`."""
    return WandbLogger(experiment=logger.experiment, prefix=f"{logger._prefix}earlier")
