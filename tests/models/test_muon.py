import pytest
import torch

from neuropil.models.muon import Muon, orthogonalise


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_singular_values_come_near_one_and_the_directions_stay(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    u, _, v = torch.linalg.svd(matrix, full_matrices=False)
    values = u.T @ orthogonalise(matrix) @ v.T
    assert torch.allclose(values, values.diag().diag(), atol=1e-4)
    assert 0.6 < values.diag().min() <= values.diag().max() < 1.25


def test_it_fits_weights_and_biases_and_resumes_exactly():
    def fit(restart):
        torch.manual_seed(0)
        layer, teacher = torch.nn.Conv2d(8, 8, 3), torch.nn.Conv2d(8, 8, 3).requires_grad_(False)
        optimizer, x = Muon(layer.parameters(), 0.01), torch.randn(16, 8, 6, 6)
        for step in range(80):
            if step == restart:
                state, optimizer = optimizer.state_dict(), Muon(layer.parameters(), 0.01)
                optimizer.load_state_dict(state)
            optimizer.zero_grad()
            (loss := (layer(x) - teacher(x)).square().mean()).backward()
            optimizer.step()
        return loss.item()

    assert fit(None) == fit(40) < 0.01
