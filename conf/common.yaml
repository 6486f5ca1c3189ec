# Hydra's settings for both scripts. A single run leaves nothing behind but its `out`.
defaults:
  - _self_
  - override hydra/job_logging: none

hydra:
  help:
    app_name: moment-closure
    # Each script's own config gives the `header`: what it does, and three examples.
    template: |
      ${hydra.help.header}
      Choose from these groups with group=option:

      $APP_CONFIG_GROUPS
      Change any of these keys with key=value; add --multirun to sweep over key=a,b,c:

      $CONFIG
      --hydra-help lists Hydra's own options.
  output_subdir: null
  run:
    dir: .
  sweep:
    # Named after the command, not the time, so that the same command resumes the sweep.
    dir: multirun/${sweep_name:}
  job:
    chdir: false
  # Only Hydra's own lines about a sweep, not the chatter of every library.
  hydra_logging:
    root: {level: WARNING, handlers: []}
    loggers:
      hydra: {level: INFO, handlers: [console]}
      hydra_plugins: {level: INFO, handlers: [console]}
