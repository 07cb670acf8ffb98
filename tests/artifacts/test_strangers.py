"""A checkpoint from a stranger is data. Each proof is a marker file or a loopback server."""

import collections
import copy
import dataclasses
import http.server
import pickle
import random
import re
import threading
import typing
import zipfile

import my_lab
import numpy as np
import pytest
import torch
from rig import TINY_PHANTOM, refusal, run

from neuropil import api
from neuropil.artifacts.building import SECTIONS, build_model, locate
from neuropil.artifacts.checkpoints import (
    check_trust,
    load_cues,
    load_model,
    model_from,
    read_checkpoint,
    save_model,
    write_checkpoint,
)
from neuropil.artifacts.fine_tuning import build_on, start_from
from neuropil.artifacts.headers import stored_settings
from neuropil.artifacts.untrusted import FILE_RECIPES, FILE_SETTINGS, LIMITS, guarded
from neuropil.conf.composing import CONF, read_group
from neuropil.errors import UserError
from neuropil.models.ffn.fast.module import FastFFN
from neuropil.models.ffn.module import FFN
from neuropil.models.merging.module import LearnedMerging
from neuropil.models.segmenter import Segmenter
from neuropil.models.unet.module import AffinityUNet
from neuropil.volumes import open_volume
from neuropil.weights.tensors import read_data

SIZE = (30, 6, 6)
IMAGE = np.random.default_rng(0).integers(0, 255, (3, 24, 24), np.uint8)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The contents of tiny checkpoints."""
    unet, path = AffinityUNet.create(SIZE, widths=[2, 2]), tmp_path_factory.mktemp("c") / "a.ckpt"
    made = {
        "unet": unet,
        "trees": LearnedMerging.create(SIZE, trees=2, depth=2, earlier=unet),
        "ffn": FFN.create(SIZE, depth=1, width=2, fov=[3, 9, 9], winograd=False),
        "fast": FastFFN.create(SIZE, image_widths=[2], mask_widths=[2], fov=[3, 8, 8]),
    }
    contents = {}
    for name, model in made.items():
        save_model(model, path, {})
        contents[name] = read_checkpoint(path)
    return contents


@pytest.fixture
def changed(models, tmp_path):
    """Write a tiny checkpoint with other values, whose keys are as in settings__tile."""

    def write(name, weights=None, **values):
        checkpoint = copy.deepcopy(models[name])
        for key, value in values.items():
            *path, last = key.split("__")
            header = checkpoint["neuropil"]
            place = header if path[:1] == ["preprocessing"] else header["model"]
            for step in path:
                place = place[step]
            place[last] = value
        checkpoint["state_dict"] |= weights or {}
        torch.save(checkpoint, tmp_path / "a.ckpt")
        return tmp_path / "a.ckpt"

    return write


def hiding(part, attribute):
    """A mapping whose attribute of this name shadows the method, and finds no entries."""
    mapping = collections.OrderedDict(part)
    vars(mapping)[attribute] = set
    return mapping


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def archive(path, data, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        file.writestr("a/data.pkl", data)
    return path


DOORS = {
    "load": api.load,
    "cues": load_cues,
    "class": AffinityUNet.load_from_checkpoint,
    "earlier": lambda path: build_on(load_model("snemi3d-fast"), path, trust=False),
    "init": lambda path: start_from(
        path, read_group("model", "unet"), AffinityUNet.create(SIZE, widths=[2]).preprocessing
    ),
    "contents": lambda path: model_from(torch.load(path), path, trust=False),
    "check": lambda path: check_trust(path, torch.load(path)["neuropil"]["model"], trust=False),
}


@pytest.mark.parametrize("door", DOORS)
def test_an_attribute_hides_no_target(door, changed, tmp_path):
    inner = {"_target_": "os.mkdir", "path": str(tmp_path / "made")}
    outer = {"_target_": "neuropil.networks.residual_unet.ResidualUNet", "widths": inner}
    with pytest.raises(UserError, match=r"os\.mkdir.*trust=true"):
        DOORS[door](changed("unet", architecture__network=hiding(outer, "values")))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "network",
    [
        {"_target_": "marker.Net"},
        {"_target_": "neuropil.networks.convolution" + ".a" * 1000},
        {"_target_": "neuropil.networks.residual_unet.Tensor"},
        {"_target_": "neuropil.models.merging.module.LearnedMerging"},
        {"_target_": "neuropil.networks.pointwise.PointwiseConv3d"},
        *(
            {"_target_": "neuropil.networks.convolution.Conv3d", key: value}
            for key, value in [
                ("_args_", [{"_target_": "marker.Net"}]),
                ("bias", {"deep": [{"_target_": "marker.Net", "_partial_": True}]}),
            ]
        ),
    ],
)
def test_a_target_is_checked_where_it_is_built(network, changed, tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text(f"open({str(tmp_path / 'made')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    stage = read_checkpoint(changed("unet", architecture__network=network))["neuropil"]["model"]
    scale = AffinityUNet.create(SIZE, widths=[2]).preprocessing
    with pytest.raises(UserError, match="trust=true"):  # no check comes before the building
        build_model(guarded(stage, "a.ckpt", trust=False), scale)
    assert not (tmp_path / "made").exists()


def test_the_recipe_of_an_earlier_stage_stays_untrusted_in_fine_tuning(changed):
    path = changed("trees", earlier__recipe__loss={"_target_": "my_lab.Loss"})
    config, scale = read_group("model", "learned_merging"), load_model(path).preprocessing
    with pytest.raises(UserError, match=r"my_lab\.Loss.*trust=true"):
        start_from(path, config, scale).earlier.build_loss()
    assert start_from(path, config, scale, trust=["my_lab.Loss"]).earlier.build_loss()


def test_our_own_network_as_a_part_needs_no_trust_and_is_stored_again_as_data(tmp_path):
    network = {"_target_": "neuropil.networks.residual_unet.ResidualUNet", "widths": [2, 2]}
    model = AffinityUNet.create(SIZE, network=network | {"isotropic": False})
    save_model(model, tmp_path / "a.ckpt", {})
    save_model(load_model(tmp_path / "a.ckpt"), tmp_path / "b.ckpt", {})
    assert torch.equal(load_model(tmp_path / "b.ckpt").network.head.bias, model.network.head.bias)


def test_all_that_is_plain_data_is_read_as_pytorch_reads_it(tmp_path):
    shared, marked = torch.arange(24.0), torch.ones(2)
    marked.items = "attribute"
    tensors = [shared[5:], shared.view(2, 3, 4).permute(2, 0, 1), torch.zeros(0, 3), marked]
    tensors += [torch.ones(2).to(kind) for kind in (torch.bfloat16, torch.uint16, torch.bool)]
    tensors += [torch.nn.Parameter(torch.tensor(1.5)), torch.ones(2, dtype=torch.complex64)]
    others = [collections.Counter({3: 1}), {1, 2}, b"\xff", 2**100, 1j, {(1, 2): None}, -np.inf]
    others += [torch.Size([2]), torch.float16, torch.device("cpu"), bytearray(b"a"), b""]
    torch.save([tensors, others], tmp_path / "a")
    found, rest = read_data(tmp_path / "a")
    assert rest == others
    for ours, theirs in zip(found, tensors, strict=True):
        assert (type(ours), vars(ours), ours.dtype) == (torch.Tensor, {}, theirs.dtype)
        assert ours.tolist() == theirs.tolist()


def doubled(times):
    value = []
    for _ in range(times):
        value = [value, value]
    return value


def cycle():
    (value := []).append(value)
    return value


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (doubled(40), "repeated too often"),
        ({"x" * 10**4: 0}, "no plain name"),
        (cycle(), "nested too deeply"),
        (["x" * 10**4] * 10**4, "repeated too often"),
        (Call(bytearray, 10**10), "no neuropil checkpoint"),
        (Call(torch.Tensor, 10**5, 10**5), r"holds a torch\.Tensor"),
        (torch.zeros(1).expand(10**5, 10**5), "more numbers than it holds"),
        ([torch.zeros(10**5)] * 100, "more numbers than it holds"),
        (torch.zeros(2, 2).to_sparse(), "only plain data"),
        (torch.zeros(10**10, device="meta"), "only plain data"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_small_file_cannot_grow_as_it_is_read(value, cause, models, tmp_path):
    torch.save(models["unet"] | {"more": value}, tmp_path / "a.ckpt")
    with pytest.raises(UserError, match=cause):
        load_model(tmp_path / "a.ckpt", trust=True)


@pytest.mark.parametrize(
    ("data", "compression"),
    [
        (pickle.dumps("0" * 10**6, 2), zipfile.ZIP_DEFLATED),
        (
            b"}N" + b"\x85" * 10**5 + b"Ns.",
            zipfile.ZIP_STORED,
        ),  # hashing this key overflows C's stack
        (b"N" + b"r\xff\xff\xff\x7f" + b"(.", zipfile.ZIP_STORED),  # a memo of 2^31 places
    ],
    ids=["compressed", "deep key", "memo"],
)
def test_the_early_check_is_as_careful(data, compression, tmp_path):
    path = archive(tmp_path / "a.ckpt", data, compression)
    assert stored_settings(path) is None
    with pytest.raises(UserError, match="damaged"):
        load_model(path)


def test_a_flipped_bit_in_the_weights_is_noticed(changed):
    path = changed("unet", weights={"network.head.bias": torch.full((8,), 1.0)})
    one, other = np.float32([[1] * 8, [1] * 7 + [1.5]])
    path.write_bytes(path.read_bytes().replace(one.tobytes(), other.tobytes()))
    with pytest.raises(UserError, match="damaged"):
        load_model(path)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("unet", "architecture__widths", [2] * 30),
        ("unet", "architecture__widths", ["100000"]),
        ("unet", "architecture__fold", 1000),
        ("unet", "architecture__multiple", [1000, 1000, 1000]),
        ("unet", "architecture__long_offsets", [[0, 0, -(2**62)]] * 5),
        ("unet", "settings__tile", [0, 0, 0]),
        ("unet", "settings__thresholds", {"mean": "nan"}),
        ("unet", "preprocessing__resampling", [1e-3, 1e-3, 1e-3]),
        ("unet", "preprocessing__downscale", 10**5),
        ("unet", "preprocessing__voxel_size", [1e12, 6, 6]),
        ("unet", "preprocessing__pixel_range", [0, 0]),
        ("trees", "architecture__trees", 10**9),
        ("trees", "earlier__architecture__fold", 1000),
        ("ffn", "architecture__depth", 10**9),
        ("ffn", "architecture__fov", [1001, 1001, 1001]),
        ("ffn", "settings__batch", 10**6),
    ],
)
def test_an_option_that_decides_memory_is_bounded(name, option, value, changed):
    with pytest.raises(UserError, match=rf"{option.split('__')[-1]}=.*trust=true"):
        load_model(changed(name, **{option: value}))


def test_trust_lifts_the_bounds(changed):
    assert load_model(changed("ffn", settings__batch=9999), trust=True).settings.batch == 9999


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("unet", "settings__tile", [125, 1250, 1250]),
        ("unet", "preprocessing__voxel_size", [0.5, 0.5, 0.5]),
        ("unet", "preprocessing__voxel_size", [50_000, 6500, 6500]),
        ("ffn", "architecture__fov", [33, 129, 129]),
        ("ffn", "settings__batch", 512),
    ],
)
def test_what_suits_a_large_gpu_or_another_microscope_needs_no_trust(name, option, value, changed):
    section, key = option.split("__")
    model = load_model(changed(name, **{option: value}))
    assert np.array_equal(getattr(getattr(model, section), key), value)


def test_a_network_that_the_user_names_may_need_any_multiple(tmp_path):
    model = AffinityUNet.create(SIZE, network=my_lab.Resizing, multiple=[4, 128, 4])
    save_model(model, tmp_path / "a.ckpt", {})
    loaded = load_model(tmp_path / "a.ckpt", trust=["my_lab.Resizing"])
    assert loaded.architecture.multiple == (4, 128, 4)


@pytest.mark.parametrize("door", ["load", "class", "init"])
def test_no_memory_is_taken_for_weights_that_the_file_lacks(door, changed):
    path, sizes = changed("unet", architecture__widths=[1000, 1000]), []
    hook = torch.nn.modules.module.register_module_parameter_registration_hook
    with (
        hook(lambda _, name, weight: sizes.append(0 if weight.is_meta else weight.numel())),
        pytest.raises(UserError, match="do not fit"),
    ):
        DOORS[door](path)
    assert max(sizes) < 1000


@pytest.mark.parametrize("base", ["builtins.object", "torch.nn.modules.module.Module"])
def test_naming_a_base_class_skips_no_check(base, changed):
    with pytest.raises(UserError, match="trust=true"):
        AffinityUNet.load_from_checkpoint(changed("unet", _target_=base))


def test_a_header_that_was_edited_in_python_may_hold_tuples(changed):
    assert load_model(changed("unet", settings__tile=(8, 96, 96))).settings.tile == (8, 96, 96)


@pytest.mark.slow
def test_every_option_is_bounded_or_known_to_cost_nothing():
    """A new count, size or file among the options must be entered in untrusted.py, or here."""
    harmless = {"min_voxels", "orphan_voxels", "seed_section", "rounds", "stride"}
    harmless |= {"deltas", "reach"}  # they lie within the field of view, and within the tile
    harmless |= {"alphabet", "distance", "depth"}  # their annotations bound them
    for file in (CONF / "model").glob("*.yaml"):
        kind = locate(read_group("model", file.stem)["_target_"], Segmenter)
        for section in map(typing.get_type_hints(kind.__init__).get, SECTIONS):
            bounded = {name for base in section.__mro__ for name in LIMITS.get(base.__name__, ())}
            names, hints = (
                (f.name for f in dataclasses.fields(section)),
                typing.get_type_hints(section),
            )
            for name in names:
                words = set(re.findall(r"\w+", str(hints[name])))
                assert "str" not in words or name in FILE_SETTINGS + FILE_RECIPES, name
                assert "int" not in words or name in {*bounded, *harmless, "seeds"}, name


@pytest.fixture
def server():
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}", asked
        listening.shutdown()


@pytest.mark.parametrize("name", ["snemi3d-3c", "snemi3d-cconvlstm"])
def test_a_stored_address_is_not_fetched(name, server, tmp_path):
    (address, asked), checkpoint = server, read_checkpoint(name)
    settings = checkpoint["neuropil"]["model"]["settings"]
    settings |= {"seeds": f"{address}/a.zarr"} | ({"mode": "track"} if "3c" in name else {})
    model = model_from(checkpoint, name, trust=False)
    assert model.settings.seeds is None
    with pytest.raises(UserError, match=f"add seeds={address}/a.zarr.*add seeds=null"):
        api.segment(model, IMAGE)
    assert not asked


@pytest.mark.slow
def test_stored_seeds_give_their_old_segments_once_the_user_names_them(changed, tmp_path):
    (seeds := tmp_path / "my seeds.csv").write_text("z,y,x\n1,12,12\n")
    np.save(tmp_path / "image.npy", IMAGE)
    everywhere = {"network.head.bias": torch.tensor([9.0])}
    everywhere["network.head.weight"] = torch.zeros(1, 2, 1, 1, 1)
    path = changed("ffn", everywhere, settings__seeds=str(seeds))
    line = f"infer checkpoint={path} input={tmp_path}/image.npy check=false"
    assert f"add 'seeds={seeds}'" in refusal(line, output=tmp_path / "a.h5")
    run(line, seeds=seeds, output=tmp_path / "a.h5")
    run(line, trust="true", output=tmp_path / "b.h5")
    given, trusted = (open_volume(tmp_path / name).read() for name in ("a.h5", "b.h5"))
    assert given[1, 12, 12] == 1
    assert np.array_equal(given, trusted)
    assert FFN.load_from_checkpoint(path, seeds=str(seeds)).settings.seeds == str(seeds)


def test_a_file_is_not_named_in_bytes_either(changed):
    with pytest.raises(UserError, match="damaged"):
        load_model(changed("ffn", settings__seeds=b"seeds.csv"))


def test_a_stored_recipe_opens_no_file(changed, tmp_path):
    model = load_model(changed("fast", recipe__initial_weights="snemi3d-ffn"))
    with pytest.raises(UserError, match="not opened unasked"):
        model.initialise()
    save_model(model, tmp_path / "b.ckpt", {})
    assert load_model(tmp_path / "b.ckpt").recipe.initial_weights == "snemi3d-ffn"


def test_initial_weights_are_read_as_data(changed):
    options = {"image_widths": [2], "mask_widths": [2], "fov": [3, 8, 8]}
    for value, cause in [(doubled(40), "repeated too often"), (torch.full((2,), np.nan), "NaN")]:
        path = changed("fast", weights={"mask_network.entry.bias": value})
        with pytest.raises(UserError, match=cause):
            FastFFN.create(SIZE, initial_weights=str(path), **options)


@pytest.mark.parametrize("split", [-1, -(2**31), 10**6, 2**31 - 1])
def test_trees_read_no_feature_that_is_not_there(split, changed):
    splits = torch.full((2, 4), split, dtype=torch.int32)
    path = changed("trees", weights={"forest.splits": splits, "forest.leaves": torch.ones(2, 4)})
    with pytest.raises(UserError, match="damaged"):
        load_model(path, trust=True).forest.logits(np.zeros((1, 80), np.float32))


@pytest.mark.parametrize(
    ("weights", "values", "cause"),
    [
        ({"network.head.bias": torch.full((8,), np.nan)}, {}, "network.head.bias'? is NaN"),
        ({"network.stem.1.running_var": torch.full((2,), np.inf)}, {}, "running_var'? is infinite"),
        ({"network.head.bias": torch.full((8,), 1e300, dtype=float)}, {}, "bias'? is infinite"),
        ({}, {"settings__thresholds": {"mean": np.nan}}, "settings.thresholds.mean'? is NaN"),
        ({}, {"preprocessing__mean": np.inf}, "preprocessing.mean'? is infinite"),
    ],
)
def test_what_is_not_finite_is_neither_read_nor_written(weights, values, cause, changed, tmp_path):
    path = changed("unet", weights, **values)
    with pytest.raises(UserError, match=cause):
        load_model(path, trust=True)
    with pytest.raises(UserError, match=cause):
        write_checkpoint(torch.load(path), tmp_path / "b.ckpt")
    assert not (tmp_path / "b.ckpt").exists()


def test_infinity_stays_where_it_has_a_meaning(changed, tmp_path):
    checkpoint = read_checkpoint(changed("trees", {"forest.levels": torch.full((2, 4), np.inf)}))
    write_checkpoint(checkpoint | {"callbacks": {"best": np.inf}}, tmp_path / "b.ckpt")
    assert load_model(tmp_path / "b.ckpt").forest.levels.isinf().all()
    model = AffinityUNet.create(SIZE, network=my_lab.Resizing, multiple=[4, 4, 4])
    model.network.register_buffer("mask", torch.tensor(-np.inf))
    save_model(model, tmp_path / "c.ckpt", {})
    assert read_checkpoint(tmp_path / "c.ckpt")["state_dict"]["network.mask"] == -np.inf


@pytest.mark.parametrize("moments", [torch.zeros(1), torch.full((3,), np.nan)])
def test_a_stored_optimiser_must_fit_the_weights(moments, changed):
    weight = torch.zeros(3, requires_grad=True)
    optimizer = load_model(changed("unet")).recipe.optimizers([weight], 1)["optimizer"]
    state = {0: {"step": torch.tensor(1.0), "exp_avg": moments, "exp_avg_sq": moments}}
    with pytest.raises(UserError, match="exp_avg"):
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})


@pytest.mark.slow
def test_a_run_resumes_from_nothing_but_data(models, tmp_path):
    (tmp_path / "checkpoints").mkdir()
    torch.save(models["unet"] | {"loops": doubled(40)}, tmp_path / "checkpoints" / "last.ckpt")
    assert "repeated too often" in refusal(f"train {TINY_PHANTOM}", run_dir=tmp_path)


@pytest.mark.slow
def test_any_value_anywhere_in_a_header_gives_a_model_or_a_clear_error(models, tmp_path):
    values = [None, True, -1, 0, 3, 10**9, 10**400, 0.5, np.nan, "", "1e9", b"1", [], {}, {1: 2}]
    values += [[0, 0, 0], [10**6] * 3, torch.ones(2), {"_target_": "os.getpid"}, {"_target_": 1}]
    rng, loaded = random.Random(0), []
    for _ in range(50):
        checkpoint = copy.deepcopy(models[rng.choice(list(models))])
        place, key = checkpoint, "neuropil"
        while isinstance(place[key], dict) and place[key] and rng.random() < 0.9:
            keys = [*place[key], *["model"] * 9 * (key == "neuropil")]
            place, key = place[key], rng.choice(keys)
        place[key] = rng.choice(values)
        torch.save(checkpoint, tmp_path / "a.ckpt")
        try:
            loaded.append(load_model(tmp_path / "a.ckpt"))
        except UserError:
            loaded.append(None)
    assert 5 < loaded.count(None) < 48
