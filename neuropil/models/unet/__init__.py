"""A residual U-Net that predicts affinities (Lee et al. 2017, Funke et al. 2019)."""
