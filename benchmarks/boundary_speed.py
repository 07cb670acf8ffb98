"""Ways to get a boundary net's dense output, timed on the tile that inference uses.

python benchmarks/boundary_speed.py

Weights and images are random, which does not affect the time. Every way is checked against ours.
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from neuropil.hardware import Precision, autocast, choose_dtype
from neuropil.models.boundary.layers import DESIGNS, MaxFilter
from neuropil.models.boundary.network import DenseNetwork

CPU = torch.device("cpu")
TILES = {"n4": (1, 512, 512), "vd2d": (1, 512, 512), "vd2d3d": (8, 256, 256)}
PRECISIONS: list[Precision] = [32, "auto"]
WINDOWS = 64  # in each batch of the sliding window

Convolve = Callable[[Tensor, Tensor, int], Tensor]
Pool = Callable[[Tensor, tuple[int, ...], int], Tensor]


def dilated(x: Tensor, weight: Tensor, dilation: int) -> Tensor:
    return functional.conv3d(x, weight, dilation=(1, dilation, dilation))


def as_fragments(convolve: Callable[[Tensor, Tensor], Tensor]) -> Convolve:
    """Run a dilated filter as a plain one on each of the dilation^2 interleaved sub-images."""

    def fragmented(x: Tensor, weight: Tensor, d: int) -> Tensor:
        rows, columns = (n - (weight.shape[-1] - 1) * d for n in x.shape[3:])
        x = functional.pad(x, (0, -x.shape[4] % d, 0, -x.shape[3] % d))[0]
        parts = x.unflatten(3, (-1, d)).unflatten(2, (-1, d)).permute(3, 5, 1, 2, 4, 0)
        out = convolve(parts.contiguous().flatten(0, 1).movedim(4, 1), weight)
        out = out.unflatten(0, (d, d)).permute(3, 4, 0, 5, 1, 2).flatten(3, 4).flatten(1, 2)
        return out.movedim(3, 0)[None, ..., :rows, :columns]

    return fragmented


SPECTRA: dict[tuple[int, ...], Tensor] = {}


def by_fft(x: Tensor, weight: Tensor) -> Tensor:
    """Convolve by FFT in float32, in tiles, so that the filters' cached spectra are small."""
    (depth, width), shape = weight.shape[2:4], x.shape
    size = min(32, next_fast_len(shape[3], real=True))
    step, valid = size - width + 1, [n - width + 1 for n in shape[3:]]
    if (key := (id(weight), size)) not in SPECTRA:
        spectra = torch.fft.rfft2(weight, (size, size)).conj().flatten(1, 2)
        SPECTRA[key] = spectra.flatten(2).permute(2, 1, 0).resolve_conj().contiguous()
    x = functional.pad(x.float(), (0, -valid[1] % step, 0, -valid[0] % step))
    tiles = torch.fft.rfft2(x.unfold(3, size, step).unfold(4, size, step))
    tiles = tiles.unfold(2, depth, 1).permute(5, 6, 0, 2, 3, 4, 1, 7)
    mixed = tiles.reshape(len(SPECTRA[key]), -1, shape[1] * depth) @ SPECTRA[key]
    mixed = mixed.view(*tiles.shape[:6], -1).permute(2, 6, 3, 4, 5, 0, 1)
    out = torch.fft.irfft2(mixed, (size, size))[..., :step, :step].transpose(4, 5)
    return out.flatten(5, 6).flatten(3, 4)[..., : valid[0], : valid[1]]


CANDIDATES = {
    "dilated": dilated,
    "fragments": as_fragments(functional.conv3d),
    "FFT": as_fragments(by_fft),
}


def as_first_written(network: DenseNetwork, x: Tensor, convolve: Convolve, pool: Pool) -> Tensor:
    def layer_of(convolution: torch.nn.Conv3d, x: Tensor, dilation: int) -> Tensor:
        out = convolve(x, convolution.weight.contiguous(), dilation)
        return out if convolution.bias is None else out + convolution.bias.view(-1, 1, 1, 1)

    x, other, dilation = x[:, :1], x[:, 1:], 1
    for name, layer in network.layers.items():
        if isinstance(layer, MaxFilter):
            x, dilation = pool(x, layer.window, dilation), 2 * dilation
            continue
        x = layer_of(network.main[name], x, dilation)
        if name in network.stream:
            other = layer_of(network.stream[name], other, dilation)
            x, other = (x + other, other) if name == "conv1c" else (x, other.relu())
        x = x.relu() if layer.activation == "relu" else 1.7159 * torch.tanh(0.6666 * x)
    return layer_of(network.output, x, 1)


def timed(compute: Callable[..., Tensor], *arguments: object) -> tuple[float, Tensor]:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = compute(*arguments)
        times.append(time.perf_counter() - began)
    return min(times), result.float()


def check(result: Tensor, expected: Tensor) -> None:
    assert (result - expected).abs().max() < 0.05 * expected.abs().max()


def whole_network(network: DenseNetwork, x: Tensor) -> None:
    def filtered(x: Tensor, window: tuple[int, ...], d: int) -> Tensor:
        return functional.max_pool3d(x, window, 1, dilation=(1, d, d))

    def pooled(x: Tensor, window: tuple[int, ...], _: int) -> Tensor:
        return functional.max_pool3d(x, window, (1, 2, 2))

    depth, width, _ = network.field_of_view
    windows = x[0, :, :depth, :width].unfold(3, width, 1)[..., :WINDOWS, :].movedim(3, 0)
    sliding, row = timed(
        as_first_written, network, windows.contiguous(), lambda x, w, _: dilated(x, w, 1), pooled
    )
    plain, expected = timed(as_first_written, network, x, dilated, filtered)
    check(row.flatten(1).T, expected[0, :, 0, 0, :WINDOWS])
    pixels = expected[0, 0].numel()
    for dtype, precision in {choose_dtype(p, CPU): p for p in PRECISIONS}.items():
        with autocast(precision, CPU):
            ours, result = timed(network, x)
        check(result, expected)
        print(
            f"  ours in {dtype}: {pixels / ours / 1e6:.2f} Mpixel/s, {plain / ours:.1f} times "
            f"plain, {sliding / WINDOWS * pixels / ours:.0f} times the sliding window"
        )


def each_layer(network: DenseNetwork, x: Tensor) -> None:
    totals, dilation = dict.fromkeys(CANDIDATES, 0.0), 1
    with autocast("auto", CPU):
        for name, output in network.feature_maps(x):
            if name not in network.main:
                dilation *= 2
            elif name not in ("conv1", "conv1a"):  # those have one input map, and take little
                weight, line = network.main[name].weight, []
                for way, convolve in CANDIDATES.items():
                    seconds, result = timed(convolve, x, weight, dilation)
                    check(result, dilated(x, weight, dilation).float())
                    totals[way] += seconds
                    line.append(f"{way} {seconds * 1000:.0f}")
                print(f"  {name}, ms:", ", ".join(line))
            x = output.clone()
    print("  these layers, ms:", ", ".join(f"{w} {t * 1000:.0f}" for w, t in totals.items()))


@torch.no_grad()
def main() -> None:
    for design, layers in DESIGNS.items():
        network = DenseNetwork(layers, recursive=design == "vd2d3d").eval()
        network.initialise("modern")
        shape = np.add(TILES[design], network.field_of_view) - 1
        x = torch.randn(1, 2 if design == "vd2d3d" else 1, *shape)
        print(design)
        whole_network(network, x)
        each_layer(network, x)
        SPECTRA.clear()


if __name__ == "__main__":
    main()
