defaults:
  - interpolant: kernel
  - _self_

_target_: closure.problems.base.Method
name: paper
start: cold
recovery: auto
