"""Time to score AC3's labels against a shifted copy, beside scikit-image.

python benchmarks/metrics.py DATA_ROOT
"""

import sys
import timeit

import numpy as np
from skimage.metrics import adapted_rand_error, variation_of_information

from neuropil.metrics.scorer import Scorer
from neuropil.volumes import Volume, open_volume


def main(root: str) -> None:
    truth = open_volume(f"{root}/ac3/ac3_test.h5:labels").read()
    prediction = np.roll(truth, (1, 5), (0, 2))

    def ours() -> None:
        scorer = Scorer(pixel_error=False)
        scorer.add(Volume(prediction), Volume(truth))
        scorer.compute()

    def theirs() -> None:
        adapted_rand_error(truth, prediction)
        variation_of_information(truth, prediction, ignore_labels=[0])

    a, b = (min(timeit.repeat(score, number=1, repeat=3)) for score in (ours, theirs))
    print(f"neuropil {a:.2f} s, scikit-image {b:.2f} s: {b / a:.1f} times as fast")


if __name__ == "__main__":
    main(*sys.argv[1:])
