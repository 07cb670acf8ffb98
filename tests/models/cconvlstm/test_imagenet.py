import pytest
import torch
from huggingface_hub import try_to_load_from_cache
from safetensors.torch import load_file
from transformers import ResNetConfig, ResNetModel

from neuropil.errors import UserError
from neuropil.models.cconvlstm.encoder import ResNet
from neuropil.models.cconvlstm.imagenet import load_imagenet


def cached(name):
    if not isinstance(path := try_to_load_from_cache(name, "model.safetensors"), str):
        pytest.skip(f"needs {name}, which `make test` fetches where Hugging Face can be reached")
    return path


@torch.no_grad()
def assert_same_features(encoder, reference):
    sections = torch.randn(1, 2, 64, 96, generator=torch.Generator().manual_seed(0))
    colour = sections[:, :1].expand(-1, 3, -1, -1)
    stages = reference.eval()(colour, output_hidden_states=True).hidden_states[1:]
    expected = [reference.embedder.embedder(colour), *stages]
    torch.testing.assert_close(encoder.eval()(sections), expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["microsoft/resnet-50", "timm/resnet50.a1_in1k"])
def test_weights_by_name_give_the_features_of_transformers(name):
    """The two names hold the same weights, each in its library's layout."""
    cached(name), cached("microsoft/resnet-50")
    load_imagenet(encoder := ResNet.named("resnet50"), name)
    assert_same_features(encoder, ResNetModel.from_pretrained("microsoft/resnet-50"))


def test_weights_in_a_folder_or_a_file_do_too(tmp_path):
    widths, depths = [8, 16, 32, 32, 64], [2, 1, 2, 1]
    config = ResNetConfig(embedding_size=widths[0], hidden_sizes=widths[1:], depths=depths)
    (reference := ResNetModel(config)).save_pretrained(tmp_path)
    torch.save(load_file(tmp_path / "model.safetensors"), tmp_path / "resnet.pth")
    for source in (tmp_path, tmp_path / "model.safetensors", tmp_path / "resnet.pth"):
        load_imagenet(encoder := ResNet(widths, depths, bottleneck=True), str(source))
        assert_same_features(encoder, reference)


@pytest.mark.parametrize(
    ("source", "message"),
    [("other.pth", "holds no ResNet-50"), ("absent.pth", "no file"), ("no/such", "Hugging Face")],
)
def test_a_wrong_source_is_explained(source, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save({"conv1.weight": torch.zeros(24, 3, 7, 7)}, "other.pth")
    with pytest.raises(UserError, match=message):
        load_imagenet(ResNet.named("light"), source)
