"""Runs each family on the stand-in device, and prints one line of JSON about each run.

python tests/devices/on_standin.py [FAMILY ...]
"""

import json
import sys
import traceback
from dataclasses import replace

from neuropil.cli.importing import importing_torch

with importing_torch():
    import standin
    import torch

    from neuropil.doctor import families
    from neuropil.training.quiet import quiet_libraries

from skimage.metrics import variation_of_information

CPU = torch.device("cpu")
families.STEPS = 2
_LOADING = "neuropil.doctor"  # moving the weights and the batches


def counting(work, *arguments, **options):
    for counter in (standin.uploads, standin.syncs, standin.formats):
        counter.clear()
    result = work(*arguments, **options)
    counts = {"formats": [str(kind) for kind in standin.formats]}
    for name in ("uploads", "syncs"):
        places = getattr(standin, name).items()
        counts[name] = {place: n for place, n in places if n and not place.startswith(_LOADING)}
    return result, counts


def model_of(family):
    model = families.prepared("unet" if family == "malis" else family)
    changes = {"malis": {"malis": "constrained"}, "ffn": {"batch_size": 4}}.get(family, {})
    model.recipe = replace(model.recipe, **changes)
    return model


def runs(family):
    model = model_of(family)
    expected = families.segment(model, CPU, 32)
    losses = families.train(model, accelerator="cpu") if model.learns else []
    # Both 16-bit formats take the same casts, so three families are enough for the second.
    for precision in (32, 16, "bf16") if family in ("unet", "malis", "ffn") else (32, 16):
        labels, counts = counting(families.segment, model, standin.DEVICE, precision)
        report = {"precision": precision, "segmenting": counts, "segments": len(set(labels.flat))}
        report["voi"] = sum(variation_of_information(expected.astype(int), labels.astype(int)))
        if model.learns:
            found, counts = counting(families.train, model, **standin.placement(precision))
            report |= {"training": counts, "losses": found, "cpu_losses": losses}
        yield report


def refuses(fault):
    try:
        fault(torch.ones(2, device=standin.DEVICE))
    except (RuntimeError, TypeError):
        return True
    return False


if __name__ == "__main__":
    faults = [lambda x: x + torch.ones(2), lambda x: x.numpy(), lambda x: x + 1]
    print(json.dumps({"family": "faults", "refused": list(map(refuses, faults))}))
    with quiet_libraries():
        for family in sys.argv[1:] or [*families.FAMILIES, "malis"]:
            try:
                for report in runs(family):
                    print(json.dumps({"family": family, **report}), flush=True)
            except Exception:
                print(json.dumps({"family": family, "error": traceback.format_exc()}), flush=True)
