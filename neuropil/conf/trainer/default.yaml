# Arguments of Lightning's Trainer. Any other may be given too, as trainer.name=value.
max_steps: 2000
max_time: null           # "DD:HH:MM:SS", for each command; resume=true carries on
val_check_interval: 500  # batches; the last step is always validated
log_every_n_steps: 20
accelerator: auto
devices: 1
precision: auto          # mixed where the hardware has it
accumulate_grad_batches: 1
gradient_clip_val: null
enable_progress_bar: true
