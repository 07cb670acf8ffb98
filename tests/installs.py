"""Install neuropil afresh at both ends of its ranges, and run a few tests in each environment.

    python tests/installs.py [lowest-3.11] [newest-3.11] [newest-3.14]

It needs uv, and micromamba for any Python but its own. Each environment takes about 7 GB, and is
deleted afterwards.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

REPOSITORY = Path(__file__).parent.parent
ENVIRONMENTS = ["lowest-3.11", "newest-3.11", "newest-3.14"]
SMOKE_TESTS = [
    "tests/doctor/test_doctor.py::test_a_sound_installation_passes_and_is_described",
    "tests/training/test_slurm.py",
    "tests/inference/test_workers.py",
    "tests/metrics/test_blocks.py",
    "tests/volumes/test_writing.py",
    "tests/test_progress.py",
]
SMOKE_COMMANDS = [
    "phantom output=a.h5 shape=[6,64,64] voxel_size=[30,6,6]",
    "infer checkpoint=snemi3d-fast input=a.h5:raw output=a.zarr engine=local engine.workers=1",
    "evaluate prediction=a.zarr truth=a.h5:labels",
]


def python_of(version: str, folder: Path) -> Path:
    """Give this interpreter if it has the version, and otherwise one from conda-forge."""
    if version == "{}.{}".format(*sys.version_info):
        return Path(sys.executable)
    if not shutil.which("micromamba"):
        raise SystemExit(f"Python {version} comes from conda-forge. Install micromamba.")
    channel = ["--override-channels", "--channel", "conda-forge"]
    create = ["micromamba", "create", "--yes", "--quiet", "--prefix", folder / "python", *channel]
    subprocess.run([*create, f"python={version}"], check=True)
    return folder / "python" / "bin" / "python"


def passes(name: str, folder: Path) -> bool:
    """Make one environment in `folder`, and tell whether the tests and commands work in it."""
    end, version = name.split("-")
    python, uv = folder / "venv" / "bin" / "python", [sys.executable, "-m", "uv", "--quiet"]
    install = [*uv, "pip", "install", "--python", python]
    resolution = "lowest-direct" if end == "lowest" else "highest"
    steps = [
        [*uv, "venv", "--python", python_of(version, folder), folder / "venv"],
        [*install, "--resolution", resolution, "--editable", REPOSITORY],
        [*install, "pytest", "pytest-xdist", "hypothesis"],
        [python, "-c", "from neuropil.doctor import system; print(*system.versions(), sep='\\n')"],
        *([python, "-m", "neuropil", *line.split()] for line in SMOKE_COMMANDS),
        [python, "-m", "pytest", "-q", *(f"{REPOSITORY}/{test}" for test in SMOKE_TESTS)],
    ]
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba"), "OMP_NUM_THREADS": "1"}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return not any(subprocess.run(step, cwd=folder, env=variables).returncode for step in steps)


def main(names: list[str]) -> None:
    """Try each environment, and exit with an error that names those that failed."""
    if wrong := set(names) - set(ENVIRONMENTS):
        raise SystemExit(f"There is no environment {wrong.pop()}. Choose from {ENVIRONMENTS}.")
    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            failed += [] if passes(name, Path(folder)) else [name]
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")
    print("All have passed.")


if __name__ == "__main__":
    main(sys.argv[1:] or ENVIRONMENTS)
