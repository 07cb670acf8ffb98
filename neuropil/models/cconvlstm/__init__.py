"""CConvLSTM: recurrent tracking of object masks (Gonda et al. 2021)."""
