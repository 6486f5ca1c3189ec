# The ensemble as a rig would read it: m0 and m1 alone, from noisy, uneven sensors with gaps.
defaults:
  - rte_ensemble

boundary_moments: false
sensors:
  noise: 1.0e-2
  jitter: 0.3
  dropout: 0.05
