# The pressure tensor from its divergence by a physics-informed network; see docs/pressure.md.
_target_: closure.pressure.runs.PinnRun
example: paper # without data=: paper, channel, shear_layer, blast or airy
sample: 0 # the run of a store
frame: -1 # the last
columns: null # a file's names, as {div_x: its name}
width: 20
depth: 3
points: 30 # at most points² inside, and this many on each wall
steps: null # the most optimiser steps: 100, or 2000 with method=paper
regulariser: null # gradient or helmholtz
weight: 1.0e-3 # λ = weight · shrink^step
shrink: 0.8
