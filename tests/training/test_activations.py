import pytest
import torch
from rig import TINY_PHANTOM, run
from torch import nn

from neuropil.artifacts.run_folder import read_metrics
from neuropil.training.activations import ActivationShares


def test_dead_and_saturated_units_are_counted_in_modules_and_functions():
    x = torch.tensor([-1.0, -2.0, 0.5, 9.0], requires_grad=True).view(1, 4, 1).expand(2, 4, 200)
    with ActivationShares() as shares:
        nn.ReLU()(x)
        (x + 1.5).relu_()
        torch.tanh(x)
        x.detach().tanh()  # as in a fixed earlier stage
    assert shares.summary() == {
        "dead_units": 0.375,
        "dead_units_worst_layer": 0.5,
        "saturated_units": 0.25,
        "saturated_units_worst_layer": 0.25,
    }


@pytest.mark.parametrize(("rate", "dies"), [(0.002, False), (1.0, True)])
def test_a_run_warns_only_if_its_network_is_dying(rate, dies, tmp_path, capsys):
    line = " ".join(word for word in TINY_PHANTOM.split() if not word.startswith("model."))
    line += " model=n4 model.recipe.patch=[1,8,8] model.recipe.dense_share=0 trainer.max_steps=6"
    line += " trainer.val_check_interval=6 data.shape=[5,24,24]"
    run(f"train {line}", model__recipe__learning_rate=rate, run_dir=tmp_path)
    rows = [row for row in read_metrics(tmp_path / "metrics.csv") if "train/dead_units" in row]
    assert (rows[-1]["train/saturated_units_worst_layer"] > 0.75) == dies
    assert ("The network is dying" in capsys.readouterr().err) == dies
