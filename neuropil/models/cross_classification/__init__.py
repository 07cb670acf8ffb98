"""Cross-classification clustering, or 3C (Meirovitch et al. 2019)."""
