# Many fits at once. Any setting of a fit may stand beside the section `sweep`.
#   torchtide sweep configs/sweep.yaml
sweep:
  systems: [sprott]  # or, for your own data:  files: [data/*.csv]
  noise: [0.1, 0.2]
  seeds: 1
