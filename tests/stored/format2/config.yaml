scale: auto
model:
  equations:
    x: y_tau-k*x
    y: 1-y
  parameters:
    k:
    - 0.1
    - 2
    tau:
    - 0.01
    - 2
  history:
    x: 0
    y: 0
method: auto
seed: 0
chains: 4
draws: 20
memory_mb: 256.0
shrink_window: true
