# The mackey-glass-20 study of the BayTiDe paper, with no term pruned from its library.
#   torchtide simulate mackey-glass-20 --out mackey-glass-20.csv
#   torchtide fit mackey-glass-20.csv --config configs/mackey-glass-20.yaml
# Add --method paper for the method of that paper.
delay_range: [4, 200]
seed: 0
terms:
  - x
  - x**2
  - sin(x)
  - cos(x)
  - x/(1+x**10)
  - x/(1+x**4)
  - 1/x
  - 1/x**2
  - x_tau
  - x_tau**2
  - sin(x_tau)
  - cos(x_tau)
  - x_tau/(1+x_tau**10)
  - x_tau/(1+x_tau**4)
  - 1/x_tau
  - 1/x_tau**2
