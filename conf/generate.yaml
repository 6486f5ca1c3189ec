defaults:
  - common
  - problem: rte_ensemble
  - method: default
  - _self_

out: data/${hydra:runtime.choices.problem}.zarr
samples: null       # null: the problem's own number; a larger number extends a store
seed: 0
observations: null  # measured readings: a file, or a folder, glob or list of shots
columns: null       # its own names for our columns, as in columns={t:seconds,m0:density}
batch_size: null    # runs computed together; null: the problem's own number
device: auto        # auto, cpu, cuda or cuda:N
compile: auto       # auto, true or false
cluster: null       # null, local, or a Dask scheduler's address
overwrite: false    # true replaces the store at `out`

hydra:
  help:
    header: |
      Recovers the unmeasured fields of a problem from its sensors, simulated or measured, and
      writes them to a zarr store with a report beside it. The same command resumes.

      Examples (closure-generate, or python generate.py in a checkout):
        closure-generate problem=rte_noisy samples=32
        closure-generate problem=rte_sensors observations=shots/ problem.sigma_s=fit problem.sigma_a=0
        closure-generate problem=euler1d method=paper
