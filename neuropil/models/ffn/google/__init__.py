"""Reading the checkpoints and inference requests of google/ffn."""
