import json
import resource
import sys

import numpy as np
import pytest
import torch
from rig import TINY_PHANTOM, refusal, run

from neuropil.artifacts.checkpoints import load_model, read_checkpoint, write_checkpoint
from neuropil.errors import UserError
from neuropil.volumes import open_volume
from neuropil.volumes.outputs import replacing
from neuropil.weights import SHIPPED

pytestmark = pytest.mark.slow

OWN_FAMILY = """
from dataclasses import dataclass
import torch
from scipy import ndimage
from neuropil.datamodules.sampling import PatchRequest
from neuropil.models.recipe import Recipe
from neuropil.models.segmenter import Segmentation, Segmenter

@dataclass(frozen=True)
class Options:
    level: float = 0.0

class Threshold(Segmenter):
    context = (0, 0, 0)

    def __init__(self, preprocessing, architecture: Options, recipe: Recipe, settings: Options):
        super().__init__(preprocessing, architecture, recipe, settings)
        self.mean = torch.nn.Parameter(torch.zeros(()))

    def patch_request(self):
        return PatchRequest((1, 8, 8), 1, lambda patch: {"image": patch.image})

    def training_step(self, batch, index):
        return (batch["image"] - self.mean).square().mean()

    def segment_block(self, block):
        bright = block.image[block.core.slices] > float(self.mean) + self.settings.level
        return Segmentation(ndimage.label(bright)[0].astype("uint64"))
"""


def test_a_users_own_family_trains_and_is_imported_only_with_trust(
    tissue_file, tmp_path, monkeypatch
):
    (tmp_path / "own_family.py").write_text(OWN_FAMILY)
    (tmp_path / "conf" / "model").mkdir(parents=True)
    config = "_target_: own_family.Threshold\narchitecture: {}\nrecipe: {}\nsettings: {}\n"
    (tmp_path / "conf" / "model" / "own.yaml").write_text(config)
    monkeypatch.syspath_prepend(tmp_path)
    line = " ".join(word for word in TINY_PHANTOM.split() if not word.startswith("model."))
    run(f"train --config-dir {tmp_path}/conf model=own {line}", run_dir=tmp_path / "run")
    del sys.modules["own_family"]

    line = f"infer checkpoint={tmp_path}/run/checkpoints/best.ckpt input={tissue_file}:raw"
    assert "trust=true" in refusal(line, output=tmp_path / "a.h5")
    assert "own_family" not in sys.modules
    run(f"{line} trust=true level=99", output=tmp_path / "a.h5")
    assert not open_volume(tmp_path / "a.h5").read().any()


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_code_in_a_checkpoint_is_never_run(tmp_path):
    torch.save({"neuropil": Payload(tmp_path / "ran")}, tmp_path / "a.ckpt")
    with pytest.raises(UserError, match="no neuropil checkpoint"):
        load_model(tmp_path / "a.ckpt", trust=True)
    assert not (tmp_path / "ran").exists()


def test_a_newer_format_asks_for_an_upgrade(unet, tmp_path):
    checkpoint = read_checkpoint(unet)
    checkpoint["neuropil"]["format"] += 1
    torch.save(checkpoint, tmp_path / "a.ckpt")
    with pytest.raises(UserError, match="Upgrade"):
        load_model(tmp_path / "a.ckpt")


def test_the_last_checkpoint_segments_too(unet, tissue):
    assert len(np.unique(load_model(unet.with_name("last.ckpt")).segment(tissue[0]).labels)) > 10


def test_shipped_weights_are_small_and_name_no_folder():
    sizes = {path: path.stat().st_size for path in SHIPPED.glob("*.ckpt")}
    assert max(sizes.values()) <= 5e6
    assert sum(sizes.values()) <= 50e6
    for path in sizes:
        assert '"/' not in json.dumps(read_checkpoint(path.stem)["neuropil"])


@pytest.mark.parametrize("room", range(50_000, 1_000_000, 190_000))
def test_a_full_disk_is_named_wherever_it_cuts_a_checkpoint(room, tmp_path):
    checkpoint, path = read_checkpoint("snemi3d-fast"), tmp_path / "a.ckpt"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(UserError) as refused, replacing(path, overwrite=False) as draft:
            write_checkpoint(checkpoint, draft)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(refused.value).startswith(f"Cannot write {path}: the disk or your quota is full")
    assert not list(tmp_path.iterdir())
