"""Fine-tune shipped weights with a stock Lightning Trainer.

neuropil phantom output=tissue.h5
python examples/plain_lightning.py tissue.h5:raw tissue.h5:labels runs/plain 200
"""

import sys

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

from neuropil import api
from neuropil.datamodules.custom import Custom
from neuropil.datamodules.transforms import Contrast, Flip

image, labels, folder, steps = sys.argv[1:]

model = api.load("snemi3d-fast")
data = Custom(image=image, labels=labels, transforms=[Flip(), Contrast(0.2)])
best = ModelCheckpoint(folder, monitor="validation/voi")
trainer = Trainer(
    max_steps=int(steps),
    val_check_interval=max(1, int(steps) // 2),
    callbacks=[best],
    default_root_dir=folder,
)
trainer.fit(model, datamodule=data)

segmentation = api.segment(api.load(best.best_model_path), image)
print(f"{best.best_model_path} has a validation VI of {best.best_model_score:.3f}.")
print(f"It finds {segmentation.max()} objects in {image}.")
