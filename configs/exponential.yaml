# The exponential study of the BayTiDe paper, with no term pruned from its library.
#   torchtide simulate exponential --out exponential.csv
#   torchtide fit exponential.csv --config configs/exponential.yaml
# Add --method paper for the method of that paper.
delay_range: [0.2, 10]
seed: 0
terms:
  - x
  - x**2
  - sin(x)
  - cos(x)
  - exp(-x)
  - exp(x)
  - 1/x
  - 1/x**2
  - x_tau
  - x_tau**2
  - sin(x_tau)
  - cos(x_tau)
  - exp(-x_tau)
  - exp(x_tau)
  - 1/x_tau
  - 1/x_tau**2
  - x*x_tau
