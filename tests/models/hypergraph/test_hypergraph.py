import ast
import re

import numpy as np
import pytest
from rig import rand_error, refusal, run
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import splu

from neuropil import api
from neuropil.artifacts.checkpoints import load_cues
from neuropil.decoding import diffusion
from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.metrics.borders import border_pixels
from neuropil.models.hypergraph.corrections import corrected, tempered
from neuropil.models.hypergraph.module import HypergraphTracer
from neuropil.models.hypergraph.settings import TracingSettings
from neuropil.models.hypergraph.tracing import Tracer
from neuropil.volumes import VoxelSize, open_volume, write_volume

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hypergraph")
    small = "data.shape=[6,96,96] data.stacks=1 model.earlier.recipe.batch_size=4 logger=csv"
    trees = "model.earlier.architecture.trees=30 model.earlier.recipe.learning_rate=0.4"
    run(f"train model=hypergraph {small} {trees} trainer.max_steps=40", run_dir=folder)
    return folder / "checkpoints" / "best.ckpt"


@pytest.fixture
def trace(tissue_file, tmp_path):
    def trace(line, **options):
        output = tmp_path / "traced.h5"
        run(f"infer {line} overwrite=true", input=f"{tissue_file}:raw", output=output, **options)
        return open_volume(output).read()

    return trace


@pytest.fixture
def truth(tissue, tmp_path):
    """With large ids. Section 5 is in seeds.h5."""
    labels = np.where(tissue[1], tissue[1].astype(np.uint64) + np.uint64(2**63), 0)
    write_volume(tmp_path / "seeds.h5", labels[5:6])
    return labels


def share_right(labels, truth):
    return np.mean((labels == truth)[np.isin(truth, truth[5][truth[5] != 0])])


@pytest.mark.slow
@pytest.mark.long
def test_boosting_learns_the_membranes_of_unseen_tissue(trained, tissue):
    borders = load_cues(trained).segment(tissue[0], maps=["boundaries"]).maps["boundaries"]
    wanted = border_pixels(tissue[1])
    assert np.mean((borders > 0.5) != wanted) < 0.75 * wanted.mean()  # all inside would give 1


@pytest.mark.slow
def test_training_tunes_the_joining_to_its_cues(trained, tissue):
    model = api.load(trained)
    tuned, never, always = (
        api.score(api.segment(model, tissue[0], **options), tissue[1])["voi"]
        for options in ({}, {"join": None}, {"join": 0})
    )
    assert 0 < model.settings.join < 1
    assert tuned < 0.8 * min(never, always)


@pytest.mark.parametrize(
    ("line", "least"),
    [
        ("variant=propagate", 0.8),
        ("variant=propagate refine=2", 0.8),
        ("variant=propagate superpixels=slic spacing=5", 0.6),
        ("variant=hgraph3d", 0.8),
        ("variant=hgraph3d candidates=null", 0.8),
        ("variant=bigraph3d", 0.8),
        ("variant=graph_cut sharpness=4", 0.6),
        ("variant=propagate weights=appearance seed_threshold=0.75 faint=null", 0.8),
    ],
)
@pytest.mark.slow
def test_a_section_s_objects_are_traced_up_and_down(line, least, trained, trace, truth, tmp_path):
    labels = trace(f"checkpoint={trained} seed_section=5 {line}", seeds=tmp_path / "seeds.h5")
    assert (labels == truth)[5][truth[5] != 0].all()
    assert share_right(labels, truth) > least
    moved = (labels == truth) & (truth != truth[5]) & (truth != 0)  # where copying is wrong
    assert moved[:5].any()
    assert moved[6:].any()


@pytest.mark.slow
def test_cues_help_and_uncertainty_marks_the_errors(trained, trace, truth, tmp_path):
    line = f"model=hypergraph seeds={tmp_path}/seeds.h5 seed_section=5 spacing=5 ridges=null"
    alone, cued = trace(line), trace(line, cues=trained, uncertainty=tmp_path / "bits.h5")
    assert 0.2 < share_right(alone, truth) < share_right(cued, truth)
    bits, wrong = open_volume(tmp_path / "bits.h5").read(), (cued != truth) & (truth != 0)
    assert bits[wrong].mean() > 1.5 * bits[cued == truth].mean()


def test_untrained_ridges_trace_better_than_appearance(trace, truth, tmp_path):
    line = f"model=hypergraph seeds={tmp_path}/seeds.h5 seed_section=5 spacing=5"
    by_ridges, by_appearance = (share_right(trace(line, ridges=n), truth) for n in (2, "null"))
    assert by_ridges > max(0.8, by_appearance + 0.1)


def test_a_suggested_point_is_the_peak_of_the_map_and_can_be_corrected(
    trace, truth, tmp_path, capsys
):
    line = f"model=hypergraph seeds={tmp_path}/seeds.h5 seed_section=5 start=[3,8,4] size=[6,80,90]"
    trace(line, seed_gain=tmp_path / "gain.h5")
    points = np.array(ast.literal_eval(re.search(r"\[\[.*\]\]", capsys.readouterr().err)[0]))
    inside, gain = (points - [3, 8, 4]).T, open_volume(tmp_path / "gain.h5").read()
    assert gain[*inside][0] == gain.max() > gain[*inside][1] > 0
    ids = [int(truth[5].max()), 2**64 - 1, 0]  # a target, a new object and background
    rows = [f"{n},{x},{y},{z}\n" for n, (z, y, x) in zip(ids, points, strict=False)]
    (tmp_path / "more.csv").write_text("id,x,y,z\n" + "".join(rows))
    assert trace(line, corrections=tmp_path / "more.csv")[*inside][:3].tolist() == ids


@pytest.mark.parametrize("variant", ["propagate", "hgraph3d"])
@pytest.mark.slow
def test_points_name_their_objects_by_row(variant, trained, trace, tissue, tmp_path):
    truth = tissue[1]
    largest = np.argsort(-np.bincount(truth[4].ravel().astype(int))[1:])[:2] + 1
    rows = [
        np.unravel_index(distance_transform_edt(truth[4] == n).argmax(), (96, 96)) for n in largest
    ]
    (tmp_path / "a.csv").write_text("x,y,z\n" + "".join(f"{x},{y},4\n" for y, x in rows))
    line = f"model=hypergraph variant={variant} start=[2,0,0] size=[5,96,96]"
    labels = trace(line, cues=trained, seeds=tmp_path / "a.csv")
    assert np.unique(labels).tolist() == [0, 1, 2]
    for row, label in enumerate(largest, start=1):
        found, true = (labels == row)[truth[2:7] != 0], (truth[2:7] == label)[truth[2:7] != 0]
        assert (found & true).sum() / (found | true).sum() > 0.6


@pytest.mark.parametrize(
    ("row", "option"), [("840,240,30", ""), ("350,100,50", "voxel_size=[50,5,5]")]
)
def test_points_in_nanometres_are_placed_by_the_inputs_voxel_size(row, option, trace, tmp_path):
    (tmp_path / "nm.csv").write_text(f"# x (nm),y (nm),z (nm)\n{row}")
    labels = trace(f"model=hypergraph size=[2,96,96] {option}", seeds=tmp_path / "nm.csv")
    assert labels[1, 20, 70] == 1
    assert labels[1, 70, 20] == 0


@pytest.mark.parametrize("size", ["[4,96,96]", "[1,50,31]"])
def test_without_seeds_or_training_it_seeds_itself(size, trace):
    assert np.unique(trace(f"model=hypergraph targets=6 size={size}")).tolist() == [*range(1, 7)]


@pytest.mark.parametrize("variant", ["propagate", "hgraph3d"])
@pytest.mark.slow
def test_with_cues_it_also_seeds_what_begins_later(variant, unet, tissue, tmp_path):
    image, truth = (np.concatenate([each[:6], each[6:, ::-1, ::-1]]) for each in tissue)
    np.save(tmp_path / "raw.npy", image)  # half way, other tissue begins
    line = f"infer model=hypergraph cues={unet} variant={variant} input={tmp_path}/raw.npy"
    errors = []
    for seeding in ("profiles", "unlike"):
        run(line, seeding=seeding, begin_below=0.6, join="null", output=tmp_path / f"{seeding}.h5")
        labels = open_volume(tmp_path / f"{seeding}.h5").read()
        assert bool(np.setdiff1d(labels, labels[0]).size) == (seeding == "profiles")
        errors.append(rand_error(labels[:6], truth[:6]))
    assert errors[0] < errors[1]


@pytest.mark.slow
def test_joining_follows_the_threshold_of_overconfident_cues(unet, tissue):
    model = HypergraphTracer.create((30, 12, 12), earlier=api.load(unet))
    model.earlier.settings.thresholds["quantile"] = 0.95
    auto, high, low = (api.segment(model, tissue[0], join=n) for n in ("auto", 0.95, 0.7))
    assert np.array_equal(auto, high)
    assert auto.max() > low.max()


def test_a_single_superpixel_is_one_object(trace):
    assert (trace("model=hypergraph size=[1,3,2]") == 1).all()


def test_without_training_no_voxel_size_is_made_up(tissue, tmp_path):
    np.save(tmp_path / "raw.npy", tissue[0][:2])
    run("infer model=hypergraph", input=tmp_path / "raw.npy", output=tmp_path / "a.h5")
    assert open_volume(tmp_path / "a.h5").voxel_size is None


@pytest.mark.parametrize("candidates", [None, 4])
def test_a_correction_far_from_the_seeds_does_not_take_the_neighbour(candidates):
    values = np.ones((3, 40, 8, 17), np.float32)
    values[..., 8:10] = 0.6  # a faint membrane between two rods
    settings = TracingSettings(
        variant="hgraph3d", weights="affinity", seed_threshold=0.9, candidates=candidates
    )
    tracer = Tracer(values[0], Affinities(values, NEAREST, VoxelSize(30, 6, 6)), settings)
    seeds = {0: np.where(np.indices((8, 17))[1] < 9, 1, 2)}
    more = corrected(seeds, tracer.superpixels, np.array([[39, 4, 2]]), np.array([3]))
    labels, _ = tracer.label_nodes(tempered(tracer, seeds, more))
    assert tracer.paint(labels, {})[39, 4, [2, 15]].tolist() == [3, 2]
    assert tracer.trace(more)[0][39, 4, 15] == 3  # as a seed of full strength does


def test_new_seeds_reuse_the_factorisation(tissue, monkeypatch):
    calls = []
    monkeypatch.setattr(diffusion, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    tracer = Tracer(tissue[0] / 128 - 1, None, TracingSettings(variant="hgraph3d"))
    first, second = (tracer.trace({z: tissue[1][z].astype(int)})[0] for z in (0, 11))
    assert len(calls) == 1
    assert (first != second).any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model=unet", "needs training"),
        ("model=hypergrap", "hypergraph"),
        ("model=hypergraph checkpoint=snemi3d-unet", "or else"),
        ("checkpoint=snemi3d-unet cues=snemi3d-unet", "Leave out cues"),
        ("model=hypergraph cues=fibsem-ffn", "predicts no boundaries"),
        ("model=hypergraph superpixels=watershed ridges=null", "Add cues"),
        ("model=hypergraph seeds={}/far.csv", "outside the region"),
        ("model=hypergraph seeds={}/near.csv", "Points 1 and 2 lie in one superpixel"),
        ("model=hypergraph neighbours=0 cue_weight=0", "No hyperedge is left"),
        ("model=hypergraph corrections={}/ids.csv", "Add seeds"),
        ("model=hypergraph seeds={0}/a.csv corrections={0}/a.csv variant=propagate", "hgraph3d"),
        ("model=hypergraph seeds={0}/a.csv corrections={0}/a.csv", "no column of ids"),
        ("model=hypergraph seeds={0}/a.csv corrections={0}/minus.csv", "'-1' as its id"),
        ("model=hypergraph seeds={0}/a.csv corrections={0}/ids.csv", "Corrections 1 and 2"),
    ],
)
def test_a_mistake_is_explained(line, message, tissue_file, tmp_path):
    (tmp_path / "near.csv").write_text("1,2,9\n1,2,9\n")
    (tmp_path / "a.csv").write_text("1,2,9\n")
    (tmp_path / "ids.csv").write_text("z,y,x,id\n3,2,9,1\n3,2,9,0\n")
    (tmp_path / "minus.csv").write_text("z,y,x,id\n3,2,9,-1\n")
    (tmp_path / "far.csv").write_text("1,2,96\n")
    line = f"infer {line.format(tmp_path)} input={tissue_file}:raw"
    assert message in refusal(line, output=tmp_path / "a.h5")
