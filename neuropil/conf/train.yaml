defaults:
  - _self_
  - data: phantom
  - model: unet
  - trainer: default
  - logger: wandb
  - callbacks: none
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run_dir: runs/${now:%Y-%m-%d_%H-%M-%S}
init: null              # a checkpoint to fine-tune; it gives the architecture and the weights
fine_tune: last         # of a checkpoint in stages: last, earlier (the last is kept as it is) or all
baseline: false         # also score init on the validation data, and warn if the run did harm
earlier: null           # a checkpoint to take as the model's earlier stage, instead of training one
earlier_steps: null     # the steps of that stage; by default trainer.max_steps
trust: false            # allow init, earlier and a stored run to name your own classes
compile: false          # run the networks through torch.compile: true, or the name of a backend
seed: 0
criterion: cremi_score  # picks the best checkpoint and its thresholds
tune: auto              # false keeps the last step and the given settings; auto, if validation is weak
self_labelling: true    # with 2D labels, the model labels the sections around them and learns from that
minutes: null           # for the whole run: its steps end early if need be, and it tunes less
reserved_minutes: 0     # of those, for what follows the steps of the first stage
skeletons: null         # a tracing of the validation volume; by default made from its labels
skeleton_unit: auto     # or voxel, nm, um, or a number of nm
checkpoint_every: 100   # steps between updates of last.ckpt
test: false             # also score the test volume, after everything has been chosen
resume: false           # train a finished run further; an unfinished one resumes unasked
overwrite: false        # replace the run in run_dir

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${run_dir}
    subdir: ${hydra.job.num}
  help:
    template: |
      Train a model, tune it on validation data and write a report.

        neuropil train data=snemi3d model=unet data.root=DIR run_dir=runs/a trainer.max_steps=500
        neuropil train data=custom data.image=my.tif data.labels=my.h5:labels data.voxel_size=[40,4,4]
        neuropil train -m model.recipe.learning_rate=0.001,0.004

      Groups, chosen as group=name:

      $APP_CONFIG_GROUPS
      Options, set as a.b=value:

      $CONFIG
