import numpy as np
import pytest
from rig import run

from neuropil.inference.blockwise.joining import ByAgreement
from neuropil.models.protocols import ShowsFeatures, streams, supports
from neuropil.models.unet.module import AffinityUNet
from neuropil.volumes import open_volume


class Overriding(AffinityUNet):
    @property
    def containment(self):
        return super().containment + 0.5

    @property
    def streams(self):
        return self.settings.tta

    def stream_sections(self, read, depth):
        return ((z, np.full(read(z, z + 1).core.shape[1:], z + 1)) for z in range(depth))

    def restore_labels(self, result, box):
        return super().restore_labels(result, box) * 0 + 7

    def map_attributes(self, name):
        return {"mine": 1}


def test_a_hook_that_is_not_overridden_warns_and_gives_no_protocol():
    model = AffinityUNet.create((30, 12, 12), widths=(2,))
    assert not streams(model)
    assert not supports(model, ShowsFeatures)
    with pytest.deprecated_call():
        assert (model.containment, model.streams, model.feature_maps(None)) == (0.5, False, {})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_overridden_hooks_still_count(tissue, tmp_path, monkeypatch):
    model, image = Overriding.create((30, 12, 12), widths=(2,)), tissue[0][:2, :16, :16]
    assert (model.segment(image).labels == 7).all()

    small = np.repeat([[[1, 0, 0]]], 30, axis=1)
    sides = {"stop0": np.ones_like(small)}, {"start0": small}
    plain = AffinityUNet.create((30, 12, 12), widths=(2,))
    assert [
        len(ByAgreement(each, (1, 1, 1)).link(*sides, 0)["edges"]) for each in (plain, model)
    ] == [1, 0]

    np.save(tmp_path / "a.npy", image)
    monkeypatch.setattr("neuropil.inference.run.load_model", lambda *_: model)
    line = "infer checkpoint=snemi3d-fast tta=true"
    run(line, input=tmp_path / "a.npy", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").read()[:, 0, 0].tolist() == [1, 2]
