defaults:
  - /shared/3c@_here_
  - unet@earlier
  - _self_

architecture:
  design: lstm_unet
  image_widths: [32, 40, 48, 56]  # of the encoder, which never sees a colour
  widths: [16, 24, 32, 48]        # of the U-Net; the first is also that of the ConvLSTMs
  subpixel: true                  # it predicts every pixel, and not every other one
