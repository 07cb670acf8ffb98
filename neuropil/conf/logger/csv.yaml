# metrics.csv alone, which every run has.
mode: disabled
