"""The files of a training run, and whether to start, resume or refuse."""

import csv
import logging
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from neuropil.errors import UserError
from neuropil.volumes.atomic import atomic, check_writable
from neuropil.volumes.limits import check_memory
from neuropil.volumes.outputs import reserving
from neuropil.volumes.volume import reading
from neuropil.weights.unpickling import read_header

log = logging.getLogger(__name__)

# Everything else may change when a run resumes: budget, hardware, paths, decoding.
_FIXED = (
    *("data", "model", "init", "fine_tune", "earlier", "earlier_steps"),
    *("seed", "criterion", "skeletons", "skeleton_unit"),
)
_FREE = ("data.root", "data.mirror", "data.workers", "model.settings")
_WITHOUT_EFFECT = ("run_dir", "resume", "overwrite", "logger", "data.root", "data.mirror")
_HEADER = "# The config of a neuropil run.\n"
_LONGEST_CONFIG = 2**20  # characters, with each YAML alias written out
_METRICS_BYTES = 60  # in memory, for each byte of the file, if every row is as short as can be


class RunFolder:
    """The paths of a training run's files. Making one creates nothing on disk.

    The folder may be a stranger's, so `check` comes before anything in it is read or written.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.best = path / "checkpoints" / "best.ckpt"
        self.last = path / "checkpoints" / "last.ckpt"
        self.metrics = path / "metrics.csv"
        self.scores = path / "scores.json"
        self.report = path / "report.html"
        self.earlier = path / "earlier"
        self.wandb_id = path / "wandb_id.txt"
        self.slurm_job = path / "slurm_job.txt"

    @property
    def files(self) -> list[Path]:
        """The files that a run writes, and that a new run in its place deletes."""
        small = [self.config, self.metrics, self.wandb_id, self.slurm_job]
        return [self.best, self.last, self.scores, self.report, *small]

    @property
    def how_to_resume(self) -> str:
        """A sentence for a user whose run, or sweep, has stopped."""
        folder = shlex.quote(str(self.path))
        return f"To resume, repeat the command with run_dir={folder} and without overwrite=true."

    def check(self, subfolders: Iterable[str] = ()) -> None:
        """Refuse a link or a pipe in the place of a run's file, or in `subfolders` that it writes.

        A user's other files may be anything.
        """
        for folder in self._stages():
            if not folder._links_to_own_checkpoints():
                _check_ordinary(folder.last.parent, is_folder=True)
            for path in folder.files:
                _check_ordinary(path, is_folder=False)
        for top in (self.path / name for name in subfolders):
            _check_ordinary(top, is_folder=True)
            for path in top.rglob("*"):
                # wandb makes links within its folder, and one to its log that it never opens.
                stays = Path(os.path.realpath(path)).is_relative_to(top.resolve())
                if not (path.is_symlink() and (stays or path.name == "debug-core.log")):
                    _check_ordinary(path, is_folder=path.is_dir())

    def check_results(self) -> None:
        """Do as `check` for just the files that are read to compare runs."""
        for folder in self._stages():
            for path in (folder.config, folder.metrics, folder.scores):
                _check_ordinary(path, is_folder=False)

    def _stages(self) -> Iterator["RunFolder"]:
        folder = self
        while os.path.lexists(folder.path):
            yield folder
            _check_ordinary(folder.earlier, is_folder=True)
            folder = RunFolder(folder.earlier)

    def _links_to_own_checkpoints(self) -> bool:
        """Tell whether `checkpoints` leads to where this very run has been saving, as on scratch.

        A stranger can make the link, but no last.ckpt behind it among the user's files.
        """
        if not (self.last.parent.is_symlink() and os.path.isfile(self.last)):
            return False
        if RunFolder(self.last.parent.resolve().parent).config.exists():
            return False  # those of another run, whose relative run_dir may be the same
        try:
            config = read_header(self.last)["config"]
            return self.path.samefile(os.path.expanduser(config["run_dir"]))
        except Exception:  # the file may hold anything
            return False

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep every other training out of the folder. A kill frees it."""
        self.check()
        check_writable(self.config)
        with reserving({"run_dir": self.config}):
            yield

    def read_config(self) -> dict[str, Any]:
        """Read config.yaml as plain data. No `${...}` in it is resolved."""
        with reading(str(self.config)), self.config.open("rb") as file:
            text = file.read(_LONGEST_CONFIG + 1)
            if len(text) > _LONGEST_CONFIG or _expands_too_far(yaml.compose(text, yaml.SafeLoader)):
                raise UserError(f"{self.config} is far too long for the config of a run.")
            if not isinstance(config := yaml.safe_load(text), dict):
                raise UserError(f"{self.config} holds no options. It is not the config of a run.")
        return config

    def read_last(self) -> dict[str, Any]:
        """Read last.ckpt, and refuse one from which no run could go on."""
        from neuropil.artifacts.checkpoints import read_checkpoint  # comparing runs needs no torch

        checkpoint = read_checkpoint(self.last)
        step, config = checkpoint.get("global_step"), checkpoint["neuropil"].get("config")
        is_mapping = isinstance(config, dict) and isinstance(config.get("data", {}), dict)
        if not (
            is_mapping and isinstance(checkpoint.get("inputs", {}), dict) and type(step) is int
        ):
            raise UserError(
                f"{self.last} is damaged. Choose another run_dir, or add overwrite=true."
            )
        return checkpoint

    def has_finished(self, config: Mapping[str, Any]) -> bool:
        """Tell whether the folder holds a finished run of this very config."""
        if not all(path.exists() for path in (self.scores, self.last, self.config)):
            return False
        before, now = (
            {k: v for k, v in leaves(each) if not _among(k, _WITHOUT_EFFECT)}
            for each in (self.read_config(), config)
        )
        return not first_change(before, now)

    def should_resume(self, config: Mapping[str, Any], resume: bool, overwrite: bool) -> bool:
        """Tell whether to resume the folder's run, and refuse to replace or alter one unasked.

        An unfinished run resumes by itself, and a finished one only with `resume`.
        """
        self.check()
        check_writable(self.config)
        if resume and overwrite:
            raise UserError("resume=true keeps a run and overwrite=true replaces it. Give one.")
        self._spare_inputs(config)
        if not self._is_run() and (found := next(filter(Path.exists, self.files), None)):
            raise UserError(f"{found} exists, and is no run's. Move it, or choose another run_dir.")
        if overwrite:
            return False
        if not self.last.exists():
            if resume and not RunFolder(self.earlier).last.exists():
                raise UserError(f"There is no {self.last} to resume from. Check run_dir.")
            kept = [self.scores, self.report]
            # A run that stopped between its first best.ckpt and last.ckpt makes the former again.
            if self.best.exists() and _change_since(self.read_config(), config):
                kept.append(self.best)
            if results := [path for path in kept if path.exists()]:
                raise UserError(
                    f"{results[0]} exists. Choose another run_dir, or add overwrite=true."
                )
            return False
        if self.scores.exists() and not resume:
            raise UserError(
                f"{self.path} holds a finished run. Choose another run_dir, train it further with "
                "resume=true and a higher trainer.max_steps, or replace it with overwrite=true."
            )
        if change := _change_since(self.read_last()["neuropil"]["config"], config):
            raise UserError(
                f"{self.path} was started with {change}. Repeat its command, choose another "
                "run_dir, or add overwrite=true."
            )
        return True

    def _is_run(self) -> bool:
        if self.last.exists() or not self.config.exists():
            return self.last.exists()
        with reading(str(self.config)), self.config.open("rb") as file:
            return file.read(len(_HEADER) - 1) == _HEADER.encode().strip()

    def _spare_inputs(self, config: Mapping[str, Any]) -> None:
        """Refuse an option that names one of the files which this run will replace."""
        own = [path for path in self.files if path.exists()]
        for option, value in leaves(config):
            for name in map(str, value if isinstance(value, list) else [value]):
                if os.path.isfile(path := os.path.expanduser(name)) and any(
                    each.resolve() == Path(path).resolve() for each in own
                ):
                    raise UserError(
                        f"This run would replace its own input, {option}={name}. Choose another "
                        "run_dir, or copy that file elsewhere and name the copy."
                    )

    def begin(self, config: Mapping[str, Any], resuming: bool) -> None:
        """Clear away the results that this run will replace, and record its config."""
        earlier = [] if resuming else [self.best, self.last, self.metrics, self.wandb_id]
        text = _HEADER + yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        with atomic(self.config) as draft:  # first, so that a full disk finds the old run whole
            draft.write_text(text, encoding="utf-8")
            for path in [self.scores, self.report, self.slurm_job, *earlier]:
                path.unlink(missing_ok=True)


def _check_ordinary(path: Path, is_folder: bool) -> None:
    if path.is_symlink():
        raise UserError(
            f"{path} is a link to {path.readlink()}, and a run follows none. Delete the link, or "
            "put a copy in its place."
        )
    if path.exists() and not (path.is_dir() if is_folder else path.is_file()):
        raise UserError(f"{path} is no ordinary {'folder' if is_folder else 'file'}. Move it away.")


def _expands_too_far(root: yaml.Node | None) -> bool:
    """Tell whether a document is too long once its aliases are written out. They may be cyclic."""
    nodes, length = [root] if root else [], 0
    while nodes and length <= _LONGEST_CONFIG:
        length += len((node := nodes.pop()).value)
        if isinstance(node, yaml.SequenceNode):
            nodes += node.value
        elif isinstance(node, yaml.MappingNode):
            nodes += (each for pair in node.value for each in pair)
    return length > _LONGEST_CONFIG


def read_metrics(path: Path) -> list[dict[str, float]]:
    """Read the rows of a metrics file, without their empty cells. A missing file has none.

    A damaged row is left out with a warning, since it should not keep a run from resuming.
    """
    if not path.exists():
        return []
    check_memory(f"Reading {path}", _METRICS_BYTES * path.stat().st_size, "Move that file away.")
    with reading(str(path)):
        text = path.read_text(encoding="utf-8", errors="replace")
    header, *lines = text.split("\n")[:-1] or [""]  # a kill may cut the last line short
    names, rows = list[str](), []
    with suppress(csv.Error):
        names = next(csv.reader([header]))
    for line in lines if "step" in names else ():
        with suppress(ValueError):
            cells = dict(zip(names, line.split(","), strict=True))
            row = {name: float(cell) for name, cell in cells.items() if cell}
            rows.append(row | {"step": int(cells["step"])})
    if len(rows) < len(lines):
        log.warning("%d damaged rows of %s are left out.", len(lines) - len(rows), path)
    return rows


def runs_in(path: Path) -> list[Path]:
    """List the run folders of a sweep, or else the path itself. Their results are safe to read."""
    if not path.is_dir():
        return [path]
    RunFolder(path).check_results()
    if RunFolder(path).config.exists():
        return [path]
    runs = []
    for each in filter(os.path.isdir, path.iterdir()):
        if not each.resolve().is_relative_to(path.resolve()):
            log.warning("%s leads out of %s, and is left out unless you name it.", each, path)
        elif os.path.lexists(RunFolder(each).config):
            RunFolder(each).check_results()
            runs.append(each)
    return sorted(runs, key=lambda run: (len(run.name), run.name)) or [path]


def leaves(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the value of each option in a nested config."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def first_change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Describe the first option whose value differs between two flat configs, or give None.

    An option that only one side knows came with an upgrade, and is no change.
    """
    changed = (key for key in before if key in now and before[key] != now[key])
    return next((f"{key}={before[key]}, not {now[key]}" for key in changed), None)


def _change_since(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    return first_change(_fixed(before), _fixed(now))


def _among(name: str, options: tuple[str, ...]) -> bool:
    return any(f"{name}.".startswith(f"{option}.") for option in options)


def _fixed(config: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options that a resumed run must keep. Each part is also listed by its class."""
    options = dict(leaves(config))
    parts = {k.removesuffix("._target_"): v for k, v in options.items() if k.endswith("._target_")}
    named = options | parts
    return {k: v for k, v in named.items() if _among(k, _FIXED) and not _among(k, _FREE)}
