"""A run's folder is data, has one writer at a time, and outlasts whatever stops the run."""

import errno
import os
import resource
import shutil
import signal

import pytest
import torch
import yaml
from pytorch_lightning import Callback
from rig import TINY_PHANTOM, refusal, run

from neuropil.artifacts.checkpoints import read_checkpoint
from neuropil.artifacts.run_folder import RunFolder, read_metrics, runs_in
from neuropil.errors import UserError
from neuropil.models.unet.module import AffinityUNet
from neuropil.training.callbacks import LastCheckpoint
from neuropil.training.loggers import WandbSettings, start_wandb
from neuropil.training.requeueing import own_run

pytestmark = pytest.mark.slow

LINE = (
    f"train {TINY_PHANTOM} data.shape=[5,32,32] tune=false checkpoint_every=1 "
    "trainer.val_check_interval=4"
)


class Signals(Callback):
    def __init__(self, name, step):
        self.number, self.step = signal.Signals[name], step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            signal.raise_signal(self.number)


class Spoils(Callback):
    """Makes one number infinite after the second update."""

    def __init__(self, what):
        self.what = what

    def on_train_batch_end(self, trainer, model, *_):
        if trainer.global_step == 2:
            weights = next(model.parameters())
            places = {
                "weights": weights,
                "statistics": next(v for k, v in model.named_buffers() if "running_var" in k),
                "moments": trainer.optimizers[0].state[weights]["exp_avg_sq"],
            }
            places[self.what].data[(0,) * places[self.what].ndim] = torch.inf


class Logging(AffinityUNet):
    def training_step(self, batch, index):
        self.log("train/mine", loss := super().training_step(batch, index))
        return loss

    def on_validation_epoch_end(self):
        self.log("validation/mine", 1.0)


def callback(kind, **arguments):
    words = [f"callbacks.it.{name}={value}" for name, value in arguments.items()]
    return " ".join([f"callbacks.it._target_={__name__}.{kind.__name__}", *words])


def stop(line, folder, name="SIGTERM", step=2):
    with pytest.raises(SystemExit) as end:
        run(f"{line} {callback(Signals, name=name, step=step)}", run_dir=folder)
    return end.value.code


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def column(folder, name):
    return {row["step"]: row[name] for row in read_metrics(folder / "metrics.csv") if name in row}


def edit_last(folder, change):
    change(checkpoint := torch.load(folder.last))
    torch.save(checkpoint, folder.last)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    path = tmp_path_factory.mktemp("stopped")
    assert stop(LINE, path) == 143
    return path


@pytest.fixture
def folder(stopped, tmp_path):
    """A run that was stopped after two of its four steps."""
    return RunFolder(shutil.copytree(stopped, tmp_path / "run"))


@pytest.mark.parametrize("more", ["", "overwrite=true"])
@pytest.mark.parametrize(
    "name",
    [
        *("config.yaml", "metrics.csv", "scores.json", "wandb_id.txt", "slurm_job.txt"),
        *("checkpoints", "checkpoints/last.ckpt", "earlier", "earlier/checkpoints"),
        *("wandb", ".wandb", "wandb/offline-run-1/files", "tensorboard", "early_stopping"),
    ],
)
def test_a_link_is_never_followed(name, more, folder, tmp_path):
    (link := folder.path / name).parent.mkdir(parents=True, exist_ok=True)
    target = tmp_path / "mine"
    link.rename(target) if link.exists() else target.mkdir()
    link.symlink_to(target)
    before = {path: path.stat().st_mtime_ns for path in [target, *target.rglob("*")]}
    line = f"{LINE} logger=[wandb,tensorboard] callbacks=early_stopping {more}"
    assert f"{link} is a link" in refusal(line, run_dir=folder.path)
    assert {path: path.stat().st_mtime_ns for path in [target, *target.rglob("*")]} == before


def test_checkpoints_that_the_user_keeps_on_scratch_resume(folder, tmp_path):
    edit_last(folder, lambda c: c["neuropil"]["config"].update(run_dir=str(folder.path)))
    (tmp_path / "scratch").mkdir()
    folder.last.parent.symlink_to(kept := folder.last.parent.rename(tmp_path / "scratch" / "kept"))
    run(LINE, run_dir=folder.path)
    assert read_checkpoint(kept / "last.ckpt")["global_step"] == 4
    (tmp_path / "scratch" / "config.yaml").touch()  # now they are those of another run
    assert "is a link" in refusal(f"{LINE} overwrite=true", run_dir=folder.path)
    assert runs_in(folder.path) == [folder.path]  # comparing opens no checkpoint


def test_comparing_reads_no_pipe_and_follows_no_link(folder, stopped, tmp_path, caplog):
    (tmp_path / "other").symlink_to(stopped)
    assert runs_in(tmp_path) == [folder.path]
    assert "other leads out" in caplog.text
    folder.metrics.unlink()
    os.mkfifo(folder.metrics)
    assert "no ordinary file" in refusal(f"compare {tmp_path}", output=tmp_path / "a.png")


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [1,1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n},*a{n}]\n" for n in range(60)),
        "a0: &a0 {b: 1}\n"
        + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n},*a{n}]}}\n" for n in range(60)),
        "a: &a [*a]",
        "[" * 3000,
        "a: !!python/object/apply:os.getcwd []",
        "- 1",
    ],
    ids=["aliases", "merges", "cycle", "depth", "code", "list"],
)
def test_a_hostile_config_is_refused(text, tmp_path):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(UserError, match=r"config\.yaml"):
        RunFolder(tmp_path).read_config()


def test_a_stored_config_is_data_also_as_an_experiment(folder, capsys):
    config = folder.read_config() | {"callbacks": {}}
    config |= {"run_dir": "/elsewhere", "overwrite": True, "skeletons": "${oc.env:HOME}"}
    folder.config.write_text(yaml.safe_dump(config))
    run("train --cfg=job --resolve", experiment=folder.config)
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["run_dir"], shown["overwrite"]) == (str(folder.path), False)
    assert shown["skeletons"] == "${oc.env:HOME}"
    config |= {"trust": True, "callbacks": {"a": {"_target_": "os.getcwd"}}}
    folder.config.write_text(yaml.safe_dump(config))
    assert "add trust=true" in refusal("train --cfg=job", experiment=folder.config)
    run("train --cfg=job trust=true", experiment=folder.config)


def test_a_stored_config_with_shipped_parts_needs_no_trust(folder, capsys):
    run(
        "train --cfg=job --resolve experiment=snemi3d/cconvlstm logger=[wandb,tensorboard] "
        "callbacks=[early_stopping,weight_averaging]"
    )
    config = yaml.safe_load(capsys.readouterr().out)
    config["model"]["recipe"]["scheduler"] = {"_target_": "torch.optim.lr_scheduler.OneCycleLR"}
    folder.config.write_text(yaml.safe_dump(config))
    run("train --cfg=job", experiment=folder.config)
    assert "MissingSection" in capsys.readouterr().out
    config["logger"]["tensorboard"]["save_dir"] = "/elsewhere"
    folder.config.write_text(yaml.safe_dump(config))
    assert "add trust=true" in refusal("train --cfg=job", experiment=folder.config)


def test_a_hostile_id_never_reaches_wandb(folder, monkeypatch):
    def init(id, **_):
        raise KeyError(id)

    monkeypatch.setattr("wandb.init", init)
    folder.wandb_id.write_bytes(b"x/../../../\xff")
    with pytest.raises(KeyError, match=r"^'[0-9a-f]{12}'$"):
        start_wandb(WandbSettings(), folder, {})


def test_a_requeued_job_passes_over_a_mark_that_is_no_text(folder, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    folder.slurm_job.write_bytes(b"\xff\xfe")
    assert own_run({"run_dir": str(folder.path)}) is None


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.pop("optimizer_states"),
        lambda c: c.update(loops=[]),
        lambda c: c.update(inputs=3),
        lambda c: c["neuropil"]["config"].update(data=3),
        lambda c: c["optimizer_states"][0]["state"][0]["exp_avg"].fill_(torch.nan),
    ],
)
def test_a_damaged_last_checkpoint_is_named(change, folder):
    edit_last(folder, change)
    assert str(folder.last) in refusal(LINE, run_dir=folder.path)


def test_a_stored_callback_deletes_nothing_outside_its_folder(tmp_path):
    line = f"{LINE} callbacks.kept._target_=pytorch_lightning.callbacks.ModelCheckpoint"
    line += " callbacks.kept.every_n_train_steps=1"
    stop(line, (folder := RunFolder(tmp_path / "run")).path)
    (tmp_path / "mine.ckpt").touch()

    def point_outside(checkpoint):
        (state,) = [v for k, v in checkpoint["callbacks"].items() if "ModelCheckpoint" in k]
        state["best_model_path"] = f"{folder.path}/kept/../../mine.ckpt"

    edit_last(folder, point_outside)
    run(line, run_dir=folder.path)
    assert (tmp_path / "mine.ckpt").exists()


def test_a_second_training_in_one_folder_is_refused(folder):
    before = folder.last.read_bytes()
    with folder.reserved():
        for more in ("", "overwrite=true"):
            assert "Another process" in refusal(f"{LINE} {more}", run_dir=folder.path)
    assert folder.last.read_bytes() == before


def test_overwriting_keeps_other_files_and_the_inputs(folder, tmp_path):
    line = f"{LINE} overwrite=true trainer.max_steps=1"
    for option in ("init", "earlier"):
        message = refusal(line, run_dir=folder.path, **{option: folder.last})
        assert f"its own input, {option}=" in message
    start = shutil.copy(folder.last, folder.path / "checkpoints/start.ckpt")
    (folder.path / "data").symlink_to(tmp_path)
    run(line, run_dir=folder.path, init=start)
    assert [read_checkpoint(each)["global_step"] for each in (start, folder.last)] == [2, 1]
    assert (folder.path / "data").is_symlink()


@pytest.mark.parametrize("name", ["config.yaml", "report.html"])
def test_overwriting_spares_a_folder_that_holds_no_run(name, tmp_path):
    (tmp_path / name).write_text("mine")
    assert name in refusal(f"{LINE} overwrite=true", run_dir=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_signal_leaves_no_litter_and_says_how_to_go_on(name, code, tmp_path, capsys):
    assert stop(LINE, tmp_path / "a b", name) == code
    assert f"run_dir='{tmp_path}/a b'" in capsys.readouterr().err
    assert names_in(tmp_path / "a b") == {"config.yaml", "metrics.csv", "checkpoints/last.ckpt"}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_resumes_after_a_full_disk_and_a_power_cut(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (folder.last.stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(SystemExit) as end:
            run(LINE, run_dir=folder.path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{folder.last}: the disk or your quota is full" in end.value.code
    assert names_in(folder.path) == {"config.yaml", "metrics.csv", "checkpoints/last.ckpt"}
    with folder.metrics.open("a") as file:
        file.write("3,0.\0\0\0\0\n")
    run(LINE, run_dir=folder.path)
    assert list(column(folder.path, "train/loss")) == [1, 2, 3, 4]


def test_a_run_that_saved_only_its_best_checkpoint_starts_again(tmp_path, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space")

    line = f"{LINE} trainer.max_steps=1"
    with monkeypatch.context() as patched:
        patched.setattr(LastCheckpoint, "_save", fill)
        assert "is full" in refusal(line, run_dir=tmp_path)
    assert "best.ckpt exists" in refusal(f"{line} seed=1", run_dir=tmp_path)
    run(line, run_dir=tmp_path)
    assert (tmp_path / "scores.json").exists()


@pytest.mark.parametrize("interval", [2, 4])
@pytest.mark.parametrize("what", ["weights", "statistics", "moments"])
def test_no_checkpoint_gets_a_number_that_is_not_finite(what, interval, tmp_path):
    line = f"{LINE} trainer.log_every_n_steps=20 trainer.val_check_interval={interval}"
    assert "diverged" in refusal(f"{line} {callback(Spoils, what=what)}", run_dir=tmp_path)
    assert torch.load(tmp_path / "checkpoints/last.ckpt")["global_step"] == 1
    for path in tmp_path.glob("checkpoints/*"):
        assert all(each.isfinite().all() for each in torch.load(path)["state_dict"].values())


def test_what_a_subclass_logs_lands_on_the_step_of_its_loss(tmp_path):
    line = f"{LINE} model._target_={__name__}.Logging"
    stop(line, tmp_path)
    run(line, run_dir=tmp_path)
    assert list(column(tmp_path, "train/loss")) == [1, 2, 3, 4]
    assert column(tmp_path, "train/mine") == pytest.approx(column(tmp_path, "train/loss"))
    assert list(column(tmp_path, "validation/mine")) == list(column(tmp_path, "validation/voi"))
