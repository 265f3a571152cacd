data:
- doses.csv
scale: auto
model:
  equations:
    a: -k*a
  doses:
    a:
      amount: AMT
  parameters:
    k:
    - 0.02
    - 2
    V:
    - 1
    - 100
  observe:
    DV:
      mean: a/V
      noise: lognormal
method: auto
seed: 0
effort: 1.0
chains: 4
draws: 40
memory_mb: 256.0
shrink_window: true
