scale: auto
model:
  equations:
    x: f(x_tau)-x
  functions:
    f: curve
  parameters:
    tau:
    - 2
    - 4
method: auto
seed: 0
chains: 4
draws: 20
memory_mb: 256.0
shrink_window: true
