import functools
import http.server
import os
import shutil
import signal
import threading

os.environ |= {
    "WANDB_MODE": "offline",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "WANDB_ERROR_REPORTING": "false",
    "ORT_DISABLE_TELEMETRY": "1",
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}

import hypothesis
import pytest
import torch
from rig import SHARED, SMALL_UNET, run

from neuropil.datamodules.phantom import generate_tissue
from neuropil.volumes import VoxelSize, write_volume

CHROMIUM_FLAGS = (
    "--headless --window-size=1200,800 --use-angle=swiftshader --enable-unsafe-swiftshader "
    "--disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --no-proxy-server"
)

LONG_FIXTURES = {"ffn", "trained_tracker"}

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a trained model go to one process, so that it is trained once."""
    for item in items:  # else both `make test` and `make test-long` would pay for the training
        if LONG_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.long)
    with_unet = {item.path for item in items if "unet_run" in item.fixturenames}
    for item in items:
        item.add_marker(
            pytest.mark.xdist_group("unet" if item.path in with_unet else item.path.stem)
        )
        if item.get_closest_marker("long") or "unet_run" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _keep_the_number_of_threads():
    """A Dask worker in this process sets it, and too many threads slow all later tests down."""
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture(autouse=True)
def _hear_interrupts():
    """A shell's background jobs ignore Ctrl+C, and importing dask-jobqueue makes it an exit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _keep_wandb_out_of_home(tmp_path_factory):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        os.environ[name] = str(tmp_path_factory.mktemp("wandb"))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the public data in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def tissue():
    """An image and its labels, which no model here has trained on."""
    return generate_tissue((12, 96, 96), VoxelSize(30, 12, 12), 7)


@pytest.fixture(scope="session")
def tissue_file(tissue, tmp_path_factory):
    path = tmp_path_factory.mktemp("tissue") / "tissue.h5"
    for key, array in zip(["raw", "labels"], tissue, strict=True):
        write_volume(f"{path}:{key}", array, VoxelSize(30, 12, 12))
    return path


@pytest.fixture(scope="session")
def unet_run(tmp_path_factory):
    """The folder of a short but real training run, with wandb offline."""
    folder = tmp_path_factory.mktemp("unet") / "run"
    steps = "trainer.max_steps=300 trainer.val_check_interval=150"
    run(f"train {SMALL_UNET} {steps} logger=wandb test=true", run_dir=folder)
    return folder


@pytest.fixture(scope="session")
def unet(unet_run):
    return unet_run / "checkpoints" / "best.ckpt"


@pytest.fixture
def server(tmp_path):
    """A folder, and the loopback address that serves it."""
    (folder := tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield folder, f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


@pytest.fixture
def stand_in_slurm(tmp_path, monkeypatch):
    """Puts SLURM's commands on the PATH, with the given shell code as sbatch."""

    def install(sbatch):
        for name, body in {"sbatch": sbatch, "srun": "", "scancel": ""}.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=":")

    return install


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, which reaches nothing but loopback."""
    from selenium import webdriver

    chromium, driver = map(shutil.which, ["chromium", "chromedriver"])
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [*CHROMIUM_FLAGS.split(), loopback_only, *as_root]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
