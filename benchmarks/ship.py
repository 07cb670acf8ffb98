"""Put a run's best checkpoint into the package, without the paths of the machine it ran on.

python benchmarks/ship.py RUN_DIR NAME
"""

import sys
from pathlib import Path

from neuropil.artifacts.checkpoints import read_checkpoint, write_checkpoint
from neuropil.artifacts.run_folder import RunFolder
from neuropil.weights import SHIPPED

LIMIT = 5_000_000  # bytes. Beyond it, the last network's filters are stored in float16.


def main(run_dir: str, name: str) -> None:
    checkpoint = read_checkpoint(RunFolder(Path(run_dir)).best)
    config = checkpoint["neuropil"]["config"]
    config["run_dir"], config["data"]["root"] = f"runs/{name}", "data"
    if Path(config.get("earlier") or "").is_absolute():
        config["earlier"] = "runs/earlier/checkpoints/best.ckpt"
    for model in (config["model"], checkpoint["neuropil"]["model"]):
        if Path(model["recipe"].get("initial_weights") or "").is_absolute():
            model["recipe"]["initial_weights"] = "runs/start/checkpoints/best.ckpt"
    if RunFolder(Path(run_dir)).best.stat().st_size > LIMIT:
        weights = checkpoint["state_dict"]
        last = next(
            name
            for name in ("network.", "encoder.", "earlier.")
            if any(key.startswith(name) for key in weights)
        )
        own = [key for key in weights if key.startswith(last) and weights[key].ndim > 1]
        weights.update({key: weights[key].half() for key in own})
    write_checkpoint(checkpoint, path := SHIPPED / f"{name}.ckpt")
    print(f"Wrote {path}, {path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
