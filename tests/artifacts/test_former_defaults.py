from neuropil.artifacts.former_defaults import as_started
from neuropil.conf.composing import read_group

# As the first release described model=vd2d3d, as far as its defaults have changed since.
RECIPE = {"learning_rate": 0.01, "weight_decay": 0.01}
TARGET = "neuropil.models.boundary.module.BoundaryNet"
EARLIER = {"_target_": TARGET, "architecture": {}, "recipe": RECIPE}
STORED = EARLIER | {"recipe": RECIPE | {"patch": [3, 118, 118]}, "earlier": EARLIER}


def test_a_released_run_keeps_its_defaults_in_every_stage():
    model = as_started(read_group("model", "vd2d3d"), STORED)
    assert model["architecture"]["z_affinity"] is False
    assert model["recipe"]["patch"] == [3, 118, 118]
    for stage in (model, model["earlier"]):
        assert stage["recipe"].items() >= (RECIPE | {"border": "thick", "dense_share": 0}).items()


def test_a_present_run_and_a_users_own_value_are_left_alone():
    model = read_group("model", "vd2d3d")
    assert as_started(model, model) == model
    model["recipe"]["learning_rate"] = 0.5
    assert as_started(model, STORED)["recipe"]["learning_rate"] == 0.5
