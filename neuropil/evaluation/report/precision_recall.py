"""2D Rand precision against recall, as in figure 4 of Lee et al. 2015."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

_TITLES = {"components": "Connected components", "zlateski": "Zlateski-Seung watershed"}


def precision_recall(searches: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Plot each named line search's precision against recall, with a panel for each decoder."""
    decoders = list(dict.fromkeys(name for each in searches.values() for name in each["decoders"]))
    figure = Figure(figsize=(4 * len(decoders), 4), layout="constrained")
    panels = figure.subplots(1, len(decoders), sharex=True, sharey=True, squeeze=False)[0]
    lowest = 0.95
    for axes, decoder in zip(panels, decoders, strict=True):
        lines, names = [], []
        for number, (name, search) in enumerate(searches.items()):
            if best := search["decoders"].get(decoder):
                x, y = ([point[key] for point in best["curve"]] for key in ("recall", "precision"))
                lines += axes.plot(x, y, color=f"C{number}")
                names.append(f"{name}: F = {best['rand_f']:.3f}".replace("$", r"\$"))
                axes.plot(best["recall"], best["precision"], "o", color=f"C{number}")
                lowest = min(lowest, best["recall"], best["precision"])
        axes.set(title=_TITLES.get(decoder, f"decoder={decoder}"), xlabel="recall (few splits)")
        axes.legend(lines, names, frameon=False, loc="lower left")
        axes.spines[["top", "right"]].set_visible(False)
    limits = max(0, 1 - 3 * (1 - lowest)), 1
    panels[0].set(xlim=limits, ylim=limits, ylabel="precision (few mergers)")
    return figure
