defaults:
  - common
  - model: interlaced
  - method: default  # `paper` is the published set-up of model=pinn
  - _self_

hydra:
  help:
    header: |
      Trains a closure on the stores that closure-generate wrote, tests it on unseen runs, and
      writes it to `out`. The same command resumes an unfinished run.

      Examples:
        closure-train model=landau data=data/rte_noisy.zarr
        closure-train model.steps=2000 'data=[a.zarr,b.zarr]' logger=tensorboard
        closure-train -m model=landau model.order=1,3,5

data: null        # a store, a glob or a list; null is the model's own, such as data/rte_ensemble.zarr
out: runs/${hydra:runtime.choices.model}
seed: 0
device: auto      # auto, cpu, cuda or cuda:N
overwrite: false  # true replaces the run at `out`
logger: null      # tensorboard, csv, or {_target_: any Lightning logger, its arguments}
