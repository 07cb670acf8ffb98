"""ImageNet weights for the ResNet-50 encoder, from Hugging Face or from a file."""

import re
import zipfile
from pathlib import Path

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file

from neuropil.errors import UserError
from neuropil.models.cconvlstm.encoder import ResNet
from neuropil.weights.tensors import not_finite, read_data

_FILE = "model.safetensors"
_STEM = "stem.0.weight"


def load_imagenet(encoder: ResNet, source: str) -> None:
    """Load ImageNet weights into a ResNet-50 encoder.

    `source` is a name on Hugging Face, a folder saved from there, or a file of weights named as in
    transformers, timm or torchvision. The colour filters are summed for a grey image, and the
    weights of the border map's channel start at zero.
    """
    path = _find(source)
    try:
        renamed = {_our_name(name): tensor for name, tensor in dict.items(_read(path))}
        grey = renamed[_STEM].float().sum(dim=1, keepdim=True)
        renamed[_STEM] = torch.cat([grey, torch.zeros_like(grey)], dim=1)
        own = encoder.state_dict()
        encoder.load_state_dict({name: renamed[name] for name in own if "batches" not in name})
    except Exception as error:  # each reader has many ways to refuse a file
        raise UserError(
            f"{source} is damaged, or holds no ResNet-50. Give microsoft/resnet-50, "
            "timm/resnet50.a1_in1k, or a file of their weights."
        ) from error
    for name, kind in not_finite(encoder.state_dict()):
        raise UserError(f"encoder_weights={source} cannot be used, since {name} is {kind}.")


def _read(path: Path) -> dict[str, torch.Tensor]:
    if path.suffix.lower() == ".safetensors":
        return load_file(path)
    if zipfile.is_zipfile(path):
        return read_data(path)
    return torch.load(path, "cpu", weights_only=True)  # the format before PyTorch 1.6


def _find(source: str) -> Path:
    if (path := Path(source).expanduser()).exists():
        return path / _FILE if path.is_dir() else path
    if path.suffix.lower() in (".safetensors", ".pth", ".pt", ".bin"):
        raise UserError(f"There is no file {source}. Check model.recipe.encoder_weights.")
    try:
        return Path(hf_hub_download(source, _FILE))
    except Exception as error:  # the network, the hub and the name can each be at fault
        raise UserError(
            f"{source} is no file, and could not be fetched from Hugging Face "
            f"({type(error).__name__}). Check the name, or give the path of its {_FILE}."
        ) from error


def _our_name(name: str) -> str:
    if "stages" in name or "embedder" in name:
        name = re.sub(r"^(resnet\.)?(encoder\.)?", "", name).replace("embedder.embedder", "stem")
        name = name.replace(".layers.", ".").replace(".layer.", ".layers.")
        return name.replace("convolution", "0").replace("normalization", "1")
    name = re.sub(r"^layer(\d)", lambda m: f"stages.{int(m[1]) - 1}", name)
    name = re.sub(r"^conv1", "stem.0", re.sub(r"^bn1", "stem.1", name))
    name = re.sub(r"(conv|bn)(\d)", lambda m: f"layers.{int(m[2]) - 1}.{int(m[1] == 'bn')}", name)
    return name.replace("downsample", "shortcut")
