"""What the families share: the U-Net, layers, trees, tiling and test-time augmentation."""
