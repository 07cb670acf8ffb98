import pytest
import torch
from torch.nn import functional

from neuropil.models.cconvlstm.cells import ConvLSTM
from neuropil.models.cconvlstm.encoder import ResNet
from neuropil.models.cconvlstm.network import Tracker, crop


def tracker(variant):
    torch.manual_seed(0)
    return Tracker(ResNet([4] * 5, [1] * 4, False), [4] * 5, variant).double().eval()


def clip_of(network, sections):
    return [network.encode(section[None]) for section in sections]


def masks(*shape):
    return torch.rand(*shape, 64, 64) < 0.01


@torch.no_grad()
def test_the_cell_is_one_convolution_of_all_its_inputs():
    cell = ConvLSTM(below=2, features=3, width=4)
    features = torch.randn(2, 3, 5, 5)
    below, mask, last_section = torch.randn(3 * 2, 7, 5, 5).split([2, 1, 4], dim=1)
    parts = (cell.from_image, cell.from_object, cell.from_last_object)
    weight = torch.cat([part.weight for part in parts], dim=1)
    hidden = memory = torch.zeros(2, 4, 5, 5)
    result = cell(cell.from_image(features), [below, mask], last_section)
    for *own, given in zip(*(x.split(2) for x in (below, mask, last_section, result)), strict=True):
        inputs = torch.cat([features, *own, hidden], dim=1)
        i, f, q, g = functional.conv2d(inputs, weight, cell.from_image.bias, padding=1).chunk(4, 1)
        memory = f.sigmoid() * memory + i.sigmoid() * g.tanh()
        hidden = q.sigmoid() * memory.tanh()
        torch.testing.assert_close(given, hidden)


@pytest.mark.parametrize("variant", ["st", "stl", "stn", "stc"])
@torch.no_grad()
def test_only_a_backward_cell_sees_later_sections(variant):
    network, sections, given = tracker(variant), torch.randn(3, 2, 64, 64).double(), masks(1, 2)
    before = network(clip_of(network, sections), given)
    sections[2] *= -1
    after = network(clip_of(network, sections), given)
    assert torch.equal(before[:, :, 1], after[:, :, 1]) == (variant in ("st", "stn"))


@pytest.mark.parametrize("variant", ["st", "stn"])
@torch.no_grad()
def test_only_the_skip_reaches_the_reference_when_the_recurrence_is_cut(variant):
    network, sections = tracker(variant), torch.randn(3, 2, 64, 64).double()
    for cell in network.cells:
        cell.forwards.from_object.weight[:, -4:] = 0
    truth = masks(1, 2, 3)
    before = network(clip_of(network, sections), truth[:, :, 0], truth)
    sections[0] *= -1
    after = network(clip_of(network, sections), truth[:, :, 0], truth)
    assert torch.equal(before[:, :, 2], after[:, :, 2]) == (variant == "st")


@torch.no_grad()
def test_an_object_depends_on_those_before_it_in_its_window_alone():
    network, given = tracker("stc"), masks(2, 3)
    clip = clip_of(network, torch.randn(2, 2, 64, 96).double())
    both = network([crop(each, [(0, 0), (0, 32)], 64) for each in clip], given)
    second = [crop(each, [(0, 32)], 64) for each in clip]
    torch.testing.assert_close(network(second, given[1:, :2]), both[1:, :2])
    assert not torch.equal(network(second, given[1:, 1:]), both[1:, 1:])
