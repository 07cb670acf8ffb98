"""Time the commands on a tiny volume against `import torch`, which they take turns with.

python benchmarks/start_up.py [REPEATS]
"""

import statistics
import subprocess
import sys
import tempfile
import time

INFER = "infer checkpoint=snemi3d-fast output=seg.h5 overwrite=true"
COMMANDS = {
    "`infer checkpoint=snemi3d-fast`": (f"{INFER} input=a.h5:raw", 0),
    "`evaluate`": ("evaluate prediction=seg.h5 truth=a.h5:labels", 0),
    "`evaluate`, wrong path": ("evaluate prediction=typo.h5 truth=a.h5:labels", 1),
    "`evaluate`, wrong option": ("evaluate prediction=seg.h5 thruth=a.h5:labels", 1),
    "`infer`, wrong path": (f"{INFER} input=typo.h5:raw", 1),
    "`infer`, wrong option": (f"{INFER} input=a.h5:raw treshold=0.4", 1),
    "`train`, wrong path": ("train data=custom data.image=typo.h5 data.labels=a.h5:labels", 1),
    "`train`, wrong option": ("train model.recipe.lerning_rate=0.1", 1),
}


def seconds(arguments: list[str], exit_code: int, folder: str) -> float:
    """Run Python with these arguments, and give its wall time."""
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    if done.returncode != exit_code or "Traceback" in done.stderr:
        raise SystemExit(f"{' '.join(arguments)} ended with {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - began


def main(repeats: int) -> None:
    """Print the median times as a Markdown table. A first round, which fills caches, is dropped."""
    lines = {"`import torch`": (["-c", "import torch"], 0)}
    lines |= {name: (["-m", "neuropil", *a.split()], code) for name, (a, code) in COMMANDS.items()}
    with tempfile.TemporaryDirectory() as folder:
        phantom = ["phantom", "output=a.h5", "shape=[6,64,64]", "voxel_size=[30,6,6]"]
        seconds(["-m", "neuropil", *phantom], 0, folder)
        rounds = [[seconds(*line, folder) for line in lines.values()] for _ in range(repeats + 1)]
    medians = [statistics.median(times) for times in zip(*rounds[1:], strict=True)]
    print("| command | seconds | times `import torch` |\n|---|---|---|")
    for name, median in zip(lines, medians, strict=True):
        print(f"| {name} | {median:.2f} | {median / medians[0]:.2f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
