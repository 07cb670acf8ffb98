"""One rank of test_ranks.py. It trains by each line of a file, and says what it saw and learnt."""

import hashlib
import json
import os
import sys
from pathlib import Path

from neuropil.cli.main import main
from neuropil.datamodules.sampling import Patches
from neuropil.training.callbacks import Validation


def digest(arrays):
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()


def watched_patch(self, index, draw=Patches.__getitem__):
    seen["patches"].append(digest((example := draw(self, index)).values()))
    return example


def watched_end(self, trainer, model, end=Validation.on_validation_epoch_end):
    seen["weights"].append(digest(each.numpy() for each in model.state_dict().values()))
    end(self, trainer, model)


Patches.__getitem__, Validation.on_validation_epoch_end = watched_patch, watched_end
folder = Path(sys.argv[1])
for name, words in json.loads((folder / "commands.json").read_text()).items():
    seen = {"patches": [], "weights": []}
    main(words)
    (folder / f"{name}.{os.environ['NODE_RANK']}.json").write_text(json.dumps(seen))
