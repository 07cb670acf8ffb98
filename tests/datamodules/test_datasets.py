import hashlib
import http.server
import shutil
import ssl
import subprocess
import threading

import h5py
import numpy as np
import pytest
import tifffile
from rig import TINY_RUN, refusal, run

from neuropil.datamodules import public
from neuropil.datamodules.custom import Custom
from neuropil.datamodules.downloads import RemoteFile, fetch
from neuropil.errors import UserError
from neuropil.volumes import VoxelSize

pytestmark = pytest.mark.slow


def save_cremi(path, image, labels):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["volumes/raw"], file["volumes/labels/neuron_ids"] = image, labels
    return hashlib.sha256(path.read_bytes()).hexdigest()


def sections(stacks):
    return [(stack.origin[0], stack.origin[0] + stack.image.shape[0]) for stack in stacks]


@pytest.mark.long
def test_a_missing_dataset_is_downloaded_with_progress_and_trained_on(
    server, tissue, tmp_path, monkeypatch, capsys
):
    folder, address = server
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setitem(public._SHA256, "snemi3d", save_cremi(folder / "snemi3d/train.h5", *tissue))
    line = f"train {TINY_RUN} data=snemi3d data.mirror={address}"
    run(line, data__root=tmp_path / "data", run_dir=tmp_path / "run")
    assert (tmp_path / "run" / "scores.json").exists()
    assert "B/s" in capsys.readouterr().err


def test_a_wrong_checksum_keeps_nothing(server, tissue, tmp_path):
    folder, address = server
    save_cremi(folder / "snemi3d/train.h5", *tissue)
    with pytest.raises(UserError, match="checksum is wrong"):
        public.SNEMI3D(root=str(tmp_path / "data"), mirror=address).open_splits()
    assert not list((tmp_path / "data" / "snemi3d").iterdir())


def test_a_failed_download_says_which_files_to_put_where(server, tmp_path):
    line = f"train data=fibsem data.mirror={server[1]}"
    message = refusal(line, data__root=tmp_path, run_dir=tmp_path / "run")
    for name in ("grayscale_maps.h5", "groundtruth.h5"):
        assert f"{tmp_path}/fibsem/training_sample2/{name}  from https://" in message


def test_a_file_in_place_is_neither_checked_nor_fetched(server, tmp_path):
    (server[0] / "a").write_text("theirs")
    (tmp_path / "a").write_text("repacked")
    fetch(tmp_path, [RemoteFile("a", None, "0" * 64)], server[1])
    assert (tmp_path / "a").read_text() == "repacked"


def test_piriform_has_the_papers_split_and_voxel_sizes(server, tissue, tmp_path):
    (tmp_path / "piriform").mkdir()
    for number in range(1, 5):
        for part, array in zip(["image", "label"], tissue, strict=True):
            tifffile.imwrite(tmp_path / f"piriform/stack{number}-{part}.tif", array)
    splits = public.Piriform(root=str(tmp_path), mirror=server[1], stack4=True).splits

    def numbers(stacks):
        return [int(stack.image.name[-len("1-image.tif")]) for stack in stacks]

    assert [numbers(s) for s in (splits.train, splits.validation, splits.test)] == [
        [2, 3, 4],
        [2, 3],
        [1],
    ]
    assert [stack.voxel_size for stack in splits.train] == [(40, 7, 7), (40, 7, 7), (40, 10, 10)]


def test_cremi_masks_its_reserved_ids(server, tissue, tmp_path):
    image, labels = tissue[0], tissue[1].copy()
    labels[0] = 2**64 - 3
    save_cremi(tmp_path / "cremi/sample_B_20160501.hdf", image, labels)
    (stack,) = public.CREMI(root=str(tmp_path), mirror=server[1], samples=("B",)).splits.train
    assert stack.voxel_size == (40, 4, 4)
    assert stack.mask.read().all(axis=(1, 2)).tolist() == [False] + [True] * 9


def test_snemi3d_is_split_as_documented(server, shared):
    splits = public.SNEMI3D(root=str(shared), mirror=server[1]).splits
    assert sections([*splits.train, *splits.validation]) == [(0, 80), (80, 100)]
    assert "ac3" in splits.test[0].image.name


def test_fibsem_is_split_as_documented_and_labels_neurons(server, shared):
    splits = public.FIBSEM(root=str(shared), mirror=server[1]).splits
    stacks = [*splits.train, *splits.validation, *splits.test]
    assert sections(stacks) == [(0, 140), (140, 170), (170, 250)]
    assert len(np.unique(np.concatenate([stack.labels.read() for stack in stacks]))) == 526


def test_custom_splits_each_volume_within_its_mask(tissue_file, tmp_path):
    mask = np.zeros((12, 96, 96), bool)
    mask[1:6, 10:50] = True
    np.save(tmp_path / "mask.npy", mask)
    splits = Custom(
        image=[f"{tissue_file}:raw"] * 2,
        labels=[f"{tissue_file}:labels"] * 2,
        mask=[str(tmp_path / "mask.npy"), None],
    ).splits
    assert sections(splits.train) == [(1, 5), (0, 10)]
    assert sections(splits.validation) == [(5, 6), (10, 12)]
    assert splits.train[0].voxel_size == VoxelSize(30, 12, 12)


def test_custom_trains_on_files_with_awkward_names(tissue, tmp_path):
    image, labels = tmp_path / "my image, (1).tif", tmp_path / "étiquettes=2.npy"
    tifffile.imwrite(image, tissue[0][:, :45, :51])
    np.save(labels, tissue[1][:, :45, :51])
    options = {"data__image": image, "data__labels": labels, "run_dir": tmp_path / "a run"}
    assert "data.voxel_size=[" in refusal(f"train {TINY_RUN} data=custom", **options)
    run(f"train {TINY_RUN} data=custom data.voxel_size=[40,4,4] data.downscale=2", **options)
    assert (tmp_path / "a run" / "report.html").exists()


def test_labels_of_another_shape_are_refused(tissue, tissue_file, tmp_path):
    np.save(tmp_path / "labels.npy", tissue[1][1:])
    with pytest.raises(UserError, match="@offset=z,y,x"):
        Custom(image=f"{tissue_file}:raw", labels=str(tmp_path / "labels.npy")).open_splits()


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_a_bad_certificate_is_not_taken_for_a_server_that_is_down(tmp_path):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key"
    command = f"openssl req -x509 {key} -subj /CN=127.0.0.1 -out certificate"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as httpd:
        httpd.socket = tls.wrap_socket(httpd.socket, server_side=True)
        threading.Thread(target=httpd.handle_request, daemon=True).start()
        with pytest.raises(UserError, match=r"certificate is not valid \(self.signed"):
            fetch(tmp_path, [RemoteFile("a", f"https://127.0.0.1:{httpd.server_port}/a")], None)
