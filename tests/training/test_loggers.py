import json
import struct
from unittest import mock

import pytest
from rig import TINY_PHANTOM, start
from wandb.proto.wandb_internal_pb2 import Record

from neuropil.artifacts.run_folder import RunFolder
from neuropil.training.loggers import (
    MetricsFile,
    WandbSettings,
    read_metrics,
    start_wandb,
    wandb_mode,
)

pytestmark = pytest.mark.slow


def wandb_records(path):
    """wandb's log is LevelDB's: a header, then fragments of records in blocks of 32 KiB."""
    data, position, payload = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if (left := -position % 32768) and left < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        payload += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield Record.FromString(payload)
            payload = b""


def test_an_offline_run_gets_config_curves_scores_overlays_and_the_checkpoint(unet_run, unet):
    (log,) = unet_run.glob("wandb/offline-run-*/*.wandb")
    records = list(wandb_records(log))
    config = {
        item.key: json.loads(item.value_json) for r in records for item in r.run.config.update
    }
    assert config["trainer"]["max_steps"] == 300
    keys = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert {"train/loss", "validation/voi", "tuned/voi", "validation/overlay"} <= keys
    assert len(list(log.parent.glob("files/media/images/**/*.png"))) == 2
    (artifact,) = [record.artifact for record in records if record.artifact.type == "model"]
    files = [(entry.path, entry.size) for entry in artifact.manifest.contents]
    assert files == [("best.ckpt", unet.stat().st_size)]


def test_a_user_who_is_not_logged_in_gets_an_offline_run_unasked(server, tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", server[1])
    assert start(f"train {TINY_PHANTOM} logger=wandb", run_dir=tmp_path / "run").wait(200) == 0
    assert list(tmp_path.glob("run/wandb/offline-run-*"))


def test_a_user_who_is_logged_in_goes_online_unless_told_otherwise(monkeypatch):
    monkeypatch.setattr("wandb.login", lambda prompt, verify: not prompt)
    assert wandb_mode("auto") == "offline"
    monkeypatch.delenv("WANDB_MODE")
    assert [wandb_mode(asked) for asked in ("auto", "offline")] == ["online", "offline"]


def test_a_resumed_file_drops_the_steps_that_will_be_repeated(tmp_path):
    (path := tmp_path / "metrics.csv").write_text("step,a\n1,0.5\n2,0.25\n3,0.")
    MetricsFile(path, resumed_at=1).log_metrics({"b": 4.0}, 2)
    assert read_metrics(path) == [{"step": 1, "a": 0.5}, {"step": 2, "b": 4.0}]


def test_going_offline_is_pointed_out_only_to_one_who_asked_for_online(monkeypatch, caplog):
    monkeypatch.setattr("wandb.login", lambda prompt, verify: False)
    monkeypatch.delenv("WANDB_MODE")
    assert (wandb_mode("auto"), caplog.messages) == ("offline", [])
    assert wandb_mode("online") == "offline"
    assert "wandb login" in caplog.text


def test_wandb_waits_for_a_server_only_so_long(tmp_path, monkeypatch):
    monkeypatch.setattr("wandb.init", init := mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        start_wandb(WandbSettings(), RunFolder(tmp_path), {})
    settings = init.call_args.kwargs["settings"]
    assert (settings.init_timeout, settings.finish_timeout) == (20, 600)
