"""A folder that the second release published still opens, and one that it began is finished."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from cloudvolume import CloudVolume
from released.releases import V2, assert_holds
from rig import run

from neuropil.publishing.site import Site
from neuropil.volumes import open_volume

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("v2")]

COMMAND = V2.facts["published"]["command"]


def table(site):
    rows = list(csv.DictReader(Path(site, "segments.csv").read_text().splitlines()))
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def shapes(site, ids):
    """Each mesh's volume and corners, and each skeleton's length, as cloud-volume reads them."""
    layer = CloudVolume(f"file://{Path(site).resolve()}/segmentation", progress=False)
    meshes = [layer.mesh.get(key)[key] for key in ids]
    triangles = [mesh.vertices[mesh.faces].astype(float) for mesh in meshes]
    return {
        "volumes": np.array([np.linalg.det(each).sum() / 6 for each in triangles]),
        "corners": np.array([[each.min((0, 1)), each.max((0, 1))] for each in triangles]),
        "lengths": np.array([layer.skeleton.get(key).cable_length() for key in ids]),
    }


def assert_shows_the_tissue(site):
    for layer, key in {"segmentation": "labels", "image": "raw"}.items():
        volume = open_volume(f"{site}/{layer}")
        assert np.array_equal(volume.read(), open_volume(f"tissue.h5:{key}").read())
        assert volume.voxel_size == (30, 12, 12)


def test_a_published_folder_opens_and_can_be_served_from_anywhere():
    assert_shows_the_tissue("site")
    image, labels = Site(Path("site")).state_at("gs://bucket/site")["layers"]
    assert image["source"] == "precomputed://gs://bucket/site/image"
    assert labels["source"] == "precomputed://gs://bucket/site/segmentation"
    assert len(labels["segments"]) == 10


def test_a_published_folder_is_still_known_as_ours_and_can_be_replaced():
    run("publish segmentation=labels.h5 output=site meshes=false skeletons=false overwrite=true")
    assert np.array_equal(open_volume("site/segmentation").read(), open_volume("labels.h5").read())
    for stale in ("image", "segmentation/meshes", "segmentation/skeletons"):
        assert not Path("site", stale).exists()


def test_an_unfinished_folder_becomes_what_an_unbroken_run_published():
    """It had written the volumes, and had meshed two blocks of four."""
    draft = Path(V2.facts["published"]["folder"], "site")
    written = [path.relative_to(draft) for path in draft.rglob("*.shard")]
    for path in written:
        os.utime(draft / path, (10**9, 10**9))
    run(f"{COMMAND} output=resumed")
    assert {Path("resumed", path).stat().st_mtime for path in written} == {10**9}  # not begun anew
    assert not draft.parent.exists()
    assert_shows_the_tissue("resumed")

    kinds = ["", "meshes", "skeletons"]
    infos = [f"segmentation/{kind}/info" for kind in kinds]
    for name in ["publication.json", "state.json", "image/info", *infos]:
        found, released = (json.loads(Path(s, name).read_text()) for s in ("resumed", "site"))
        released.pop("neuropil", None)
        assert_holds(found, released)

    found, released = table("resumed"), table("site")
    ids = released["id"].astype(int).tolist()
    assert len(ids) > 10
    for name, values in released.items():
        np.testing.assert_allclose(found[name], values, rtol=0.02 * (name == "length_um"))
    found, released = shapes("resumed", ids), shapes("site", ids)
    assert min(released["volumes"].min(), released["lengths"].min()) > 0
    np.testing.assert_allclose(found["corners"], released["corners"], atol=12)  # a voxel
    for name in ("volumes", "lengths"):
        np.testing.assert_allclose(found[name], released[name], rtol=0.02)
