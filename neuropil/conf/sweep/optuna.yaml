# @package _global_
# With -m: searches for the best validation score. Add or replace a range as in
#   'model.recipe.momentum=interval(0.8,0.95)'
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: ${seed}
    params:
      model.recipe.learning_rate: tag(log, interval(0.0005, 0.02))
