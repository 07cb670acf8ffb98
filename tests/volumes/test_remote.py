"""Volumes on servers and in buckets. Every server is one of these tests' own, on loopback."""

import base64
import gzip
import http.server
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.parse import unquote

import numpy as np
import pytest
import tensorstore
import zarr
from rig import TINY_RUN, refusal, run
from saving import ome_zarr, precomputed

from neuropil.errors import UserError
from neuropil.volumes import Box, open_volume, remote, write_volume
from neuropil.volumes.credentials import client_specs
from neuropil.volumes.location import Location

pytestmark = pytest.mark.slow

IMAGE = np.random.default_rng(0).integers(1, 256, (4, 32, 32), np.uint8)
CHUNK = re.compile(r".*/(c/.*|[\d./]+|[-\d_]+(\.gz)?|\w+\.shard)$")
SECRET = "correct-horse-battery"


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves a folder with ranges. `server.fault(path)` may give a status, "cut" or "stall"."""

    def do_GET(self):
        self.server.requests.append(path := unquote(self.path))
        fault, file = self.server.fault(path), self.server.folder / path.lstrip("/")
        if fault == "stall":
            self.server.closing.wait(30)
            return
        if self.server.password not in (None, self.headers.get("Authorization")):
            fault = 401
        if isinstance(fault, int) or not file.is_file():
            return self.send_error(fault if isinstance(fault, int) else 404)
        data, status, headers = file.read_bytes(), 200, {}
        if (wanted := self.headers.get("Range")) and fault != "no ranges":
            first, last = wanted.removeprefix("bytes=").split("-")
            span = (
                slice(int(first), int(last) + 1 if last else None)
                if first
                else slice(-int(last), None)
            )
            start, stop, _ = span.indices(len(data))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
            data, status = data[span], 206
        elif fault == "gzip":
            data, headers = gzip.compress(data), {"Content-Encoding": "gzip"}
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(data), "ETag": '"1"'}).items():
            self.send_header(name, value)
        self.end_headers()
        self.server.sent += len(data) * bool(CHUNK.match(path))
        self.wfile.write(data[: len(data) // 2] if fault == "cut" else data)

    do_CONNECT = do_HEAD = do_PUT = do_GET

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def serving(folder):
    with Server(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.sent, server.password = folder, [], 0, None
        server.fault, server.closing = lambda _: None, threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture(autouse=True)
def web(tmp_path, monkeypatch):
    """The server for all three schemes. A request for any other host ends at a second one."""
    (tmp_path / "bucket").mkdir()
    with serving(tmp_path) as server, serving(tmp_path / "nothing") as elsewhere:
        for name in list(os.environ):
            if name.startswith(("AWS_", "GOOGLE_", "NEUROPIL_MACHINE")):
                monkeypatch.delenv(name)
        files = ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "CLOUDSDK_CONFIG", "NETRC")
        proxies = ("http_proxy", "https_proxy", "all_proxy", "AWS_EC2_METADATA_SERVICE_ENDPOINT")
        settings = {name: tmp_path / name for name in files} | dict.fromkeys(proxies, elsewhere.url)
        settings |= dict.fromkeys(("AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST"), server.url)
        settings |= {"GCE_METADATA_ROOT": elsewhere.url[7:], "AWS_EC2_METADATA_DISABLED": "true"}
        for name, value in settings.items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(
            remote, "RETRIES", {"max_retries": 3, "initial_delay": "1ms", "max_delay": "2ms"}
        )
        yield server
        assert elsewhere.requests == []


def save(kind, path):
    """Chunks of 2 x 8 x 8 voxels, which are 40 x 5 x 4 nm."""
    if kind.startswith("precomputed"):
        precomputed(path, IMAGE, sharded=kind.endswith("sharded"))
        for chunk in path.glob("4_5_40/*") if kind.endswith("gz") else ():
            chunk.with_name(f"{chunk.name}.gz").write_bytes(gzip.compress(chunk.read_bytes()))
            chunk.unlink()
    elif kind == "n5":
        metadata = {"dimensions": [32, 32, 4], "blockSize": [8, 8, 2], "resolution": [4, 5, 40]}
        spec = {"driver": "n5", "kvstore": f"file://{path}/s0/", "metadata": metadata}
        spec["context"] = {"file_io_sync": False}
        tensorstore.open(spec, create=True, dtype=np.uint8).result()[...] = IMAGE.T
    else:
        version, shards = (3, (4, 16, 16)) if kind.endswith("sharded") else (2, None)
        group = zarr.open_group(ome_zarr(path, [IMAGE], [40, 5, 4], version=version))
        group.create_array("s0", data=IMAGE, chunks=(2, 8, 8), shards=shards, overwrite=True)


KINDS = ["zarr", "zarr sharded", "n5", "precomputed", "precomputed gz", "precomputed sharded"]


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_chunks_of_a_region_are_fetched(kind, web, tmp_path):
    save(kind, tmp_path / "bucket/my em")
    for root in (f"{web.url}/bucket", "s3://bucket", "gs://bucket"):
        volume, web.sent = open_volume(f"{root}/my em"), 0
        assert np.array_equal(volume.read(Box((2, 9, 17), (4, 16, 20))), IMAGE[2:, 9:16, 17:20])
        assert 0 < web.sent < 5 * 128  # a chunk has 128 bytes, and the volume 32 chunks
        sent = web.sent
        volume.read(Box((3, 9, 17), (4, 16, 20)))
        assert web.sent == sent
        assert volume.voxel_size == (40, 5, 4)
    assert np.array_equal(volume.read(), IMAGE)


@pytest.mark.parametrize("root", ["http", "s3://"])
@pytest.mark.parametrize(
    "kind", ["zarr", "zarr sharded", "n5", "precomputed", "precomputed sharded"]
)
def test_a_fault_is_retried_or_reported_and_never_an_empty_chunk(kind, root, web, tmp_path):
    save(kind, tmp_path / "bucket/em")
    url, box = f"{web.url}/bucket/em" if root == "http" else "s3://bucket/em", Box.of((2, 8, 8))
    for fault, cause in [
        (403, "denied"),
        (500, "Cannot fetch"),
        (503, "Cannot fetch"),
        ("cut", "Cannot fetch"),
    ]:
        web.fault = lambda path, fault=fault: fault if CHUNK.match(path) else None
        with pytest.raises(UserError, match=cause):
            open_volume(url).read(box)
    for fault in (500, 503, 429, "cut"):
        web.requests.clear()
        web.fault = lambda path, fault=fault: (
            fault if CHUNK.match(path) and web.requests.count(path) == 1 else None
        )
        assert np.array_equal(open_volume(url).read(box), IMAGE[box.slices])


def test_metadata_that_fails_is_not_taken_for_absent(web, tmp_path):
    save("zarr", tmp_path / "a.zarr")
    web.fault = lambda path: 503 if path.endswith("a.zarr/.zattrs") else None
    with pytest.raises(UserError, match="Cannot fetch"):
        open_volume(f"{web.url}/a.zarr/s0")


@pytest.mark.parametrize("kind", ["zarr", "n5", "precomputed"])
def test_a_bucket_that_gzips_and_denies_what_is_missing(kind, web, tmp_path):
    save(kind, tmp_path / "bucket/em")
    web.fault = lambda path: "gzip" if (tmp_path / path[1:]).is_file() else 403
    assert np.array_equal(open_volume("s3://bucket/em").read(), IMAGE)
    with pytest.raises(UserError, match="denied"):
        open_volume("s3://bucket/other")


@pytest.mark.parametrize("kind", ["zarr sharded", "precomputed sharded"])
def test_shards_need_a_server_that_honours_ranges(kind, web, tmp_path):
    save(kind, tmp_path / "em")
    web.fault = lambda _: "no ranges"
    with pytest.raises(UserError, match="Range"):
        open_volume(f"{web.url}/em").read(Box.of((1, 1, 1)))


@pytest.mark.parametrize("kind", ["zarr", "precomputed sharded"])
def test_a_store_whose_chunks_are_all_missing_is_pointed_out(kind, web, tmp_path, caplog):
    save(kind, tmp_path / "em")
    web.fault = lambda path: 404 if CHUNK.match(path) else None
    assert not open_volume(f"{web.url}/em").read(Box.of((1, 1, 1))).any()
    assert "has no chunk" in caplog.text


def test_a_server_that_stops_answering_is_asked_again(web, tmp_path):
    """In a process of its own, since the client reads its time-out once."""
    save("zarr", tmp_path / "a.zarr")
    web.fault = lambda path: (
        "stall" if CHUNK.match(path) and web.requests.count(path) == 1 else None
    )
    code = "import sys; from neuropil.volumes import Box, open_volume\n"
    code += "print(open_volume(sys.argv[1]).read(Box.of((1, 1, 1))).item())"
    environment = os.environ | {"TENSORSTORE_CURL_LOW_SPEED_TIME_SECONDS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code, f"{web.url}/a.zarr"], env=environment, timeout=120
    )
    assert int(printed) == IMAGE[0, 0, 0]
    assert web.requests.count("/a.zarr/s0/0.0.0") == 2


@pytest.mark.parametrize(
    ("name", "url", "key"),
    [
        ("precomputed://gs://b/em/", "gs://b/em", None),
        ("gs://b/em/|neuroglancer-precomputed:", "gs://b/em", None),
        ("zarr2://s3://b/a.zarr:raw/s1@invert=true", "s3://b/a.zarr", "raw/s1"),
        ("n5://http://127.0.0.1:80/a.n5/raw", "http://127.0.0.1:80/a.n5/raw", None),
        ("http://127.0.0.1:80/a.zarr|zarr3:raw", "http://127.0.0.1:80/a.zarr/raw", None),
        ("http://127.0.0.1:80", "http://127.0.0.1:80", None),
    ],
)
def test_neuroglancers_spellings(name, url, key):
    location = Location.parse(name)
    assert (location.url, location.key) == (url, key)
    assert Location.parse(str(location.absolute())) == location


def test_what_cannot_be_read_or_written_remotely_is_explained(web):
    for name, cause in [
        (f"{web.url}/a.h5", "Download"),
        (f"{web.url}/a.zarr", "Check the address"),
    ]:
        with pytest.raises(UserError, match=cause):
            open_volume(name)
    for name in (web.url.replace("//", f"//me:{SECRET}@"), f"{web.url}/a.zarr?token={SECRET}"):
        message = refusal("inspect", image=name)
        assert "netrc" in message
        assert SECRET not in message


def test_only_what_the_user_has_set_up_is_a_source_of_credentials(monkeypatch, tmp_path):
    """This makes no request."""
    monkeypatch.delenv("STORAGE_EMULATOR_HOST")

    def ways():
        s3 = [spec["aws_credentials"]["type"] for spec in client_specs("s3://b")]
        return s3, [spec["driver"] for spec in client_specs("gs://b")]

    assert ways() == (["anonymous"], ["http"])
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(key := tmp_path / "key.json"))
    key.write_text(json.dumps({"type": "external_account"}))
    assert ways() == (["anonymous"], ["http"])
    key.write_text(json.dumps({"private_key": "", "client_email": ""}))
    assert ways() == (["anonymous"], ["http", "gcs"])
    monkeypatch.setenv("NEUROPIL_MACHINE_CREDENTIALS", "true")
    assert ways()[0] == ["default", "anonymous"]


def test_a_private_bucket_takes_the_usual_credentials(monkeypatch, tmp_path):
    import boto3
    from moto.server import ThreadedMotoServer

    (moto := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    try:
        monkeypatch.setenv(
            "AWS_ENDPOINT_URL", url := f"http://127.0.0.1:{moto.get_host_and_port()[1]}"
        )
        keys = {"aws_access_key_id": "testing", "aws_secret_access_key": SECRET}
        client = boto3.Session(**keys).client("s3", "us-east-1", endpoint_url=url)
        save("precomputed sharded", folder := tmp_path / "em")
        for bucket, rights in [("open", "public-read"), ("closed", "private")]:
            client.create_bucket(Bucket=bucket)
            for file in filter(os.path.isfile, folder.rglob("*")):
                name = file.relative_to(tmp_path).as_posix()
                client.put_object(Bucket=bucket, Key=name, Body=file.read_bytes(), ACL=rights)
        assert np.array_equal(open_volume("precomputed://s3://open/em").read(), IMAGE)
        with pytest.raises(UserError, match="denied"):
            open_volume("s3://closed/em")
        lines = ["[default]", *(f"{name} = {value}" for name, value in keys.items())]
        (profile := tmp_path / "AWS_SHARED_CREDENTIALS_FILE").write_text("\n".join(lines))
        assert np.array_equal(open_volume("s3://closed/em").read(), IMAGE)
        profile.unlink()
        for name, value in keys.items():
            monkeypatch.setenv(name.upper(), value)
        assert np.array_equal(open_volume("s3://closed/em").read(), IMAGE)
    finally:
        moto.stop()


@pytest.mark.long
def test_the_commands_take_urls_and_store_no_password(
    web, tissue, scheduler, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "NETRC").write_text(f"machine 127.0.0.1 login me password {SECRET}")
    web.password = f"Basic {(token := base64.b64encode(f'me:{SECRET}'.encode()).decode())}"
    for name, voxels in zip(("raw", "ids"), tissue, strict=True):
        ome_zarr(
            tmp_path / f"bucket/a.zarr/{name}", [voxels[:6, :48, :48]], [30, 12, 12], [90, 0, 0]
        )
    image, labels = f"zarr://{web.url}/bucket/a.zarr:raw", f"{web.url}/bucket/a.zarr/ids|zarr2:"

    data = f"data=custom data.image={image} data.labels=[{labels}] data.workers=1"
    run(f"train {TINY_RUN} {data} run_dir=out/run")
    line = f"infer checkpoint=snemi3d-fast engine=dask engine.address={scheduler}"
    run(f"{line} engine.block=[3,48,48] input={image} mask={labels} output=out/a.zarr")
    run(f"{line} engine.block=[3,48,48] input=bucket/a.zarr:raw output=local.zarr")
    assert np.array_equal(open_volume("out/a.zarr").read(), open_volume("local.zarr").read())
    run(f"evaluate prediction={labels} truth=bucket/a.zarr:ids image={image} output=out/a.json")
    assert json.loads((tmp_path / "out/a.json").read_text())["voi"] == 0
    run(f"proofread image={image} segmentation={labels} export=out/export")
    assert open_volume("out/export/corrected.h5:labels").offset == (3, 0, 0)
    assert "upload" in refusal(
        f"infer checkpoint=snemi3d-fast input={image} output={web.url}/b.zarr"
    )
    web.fault = lambda _: 500
    texts = [refusal(f"inspect image={image}").encode(), "".join(capfd.readouterr()).encode()]
    texts += [file.read_bytes() for file in filter(os.path.isfile, (tmp_path / "out").rglob("*"))]
    assert not any(word.encode() in text for word in (SECRET, token) for text in texts)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_shard_that_is_cut_short_or_missing_on_a_server_is_an_error(share, web):
    write_volume(web.folder / "a.zarr", np.tile(IMAGE, (1, 1, 8)), shard=(32, 128, 256))
    precomputed(web.folder / "b", IMAGE, sharded=True)
    shards = [web.folder / "a.zarr/0/c/0/0/0", next((web.folder / "b").rglob("*.shard"))]
    for name, shard in zip(["a.zarr", "b"], shards, strict=True):
        shard.write_bytes((content := shard.read_bytes())[: int(share * len(content))])
        with pytest.raises(UserError):
            open_volume(f"{web.url}/{name}").read(Box.of(IMAGE.shape))
    shards[0].unlink()
    with pytest.raises(UserError, match="is missing"):
        open_volume(f"{web.url}/a.zarr").read()
