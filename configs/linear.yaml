# The linear study of the BayTiDe paper, with no term pruned from its library.
#   torchtide simulate linear --out linear.csv
#   torchtide fit linear.csv --config configs/linear.yaml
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
  - x_tau
  - x_tau**2
  - sin(x_tau)
  - cos(x_tau)
  - exp(-x_tau)
  - exp(x_tau)
  - y
  - y**2
  - sin(y)
  - cos(y)
  - exp(-y)
  - exp(y)
  - y_tau
  - y_tau**2
  - sin(y_tau)
  - cos(y_tau)
  - exp(-y_tau)
  - exp(y_tau)
  - x*x_tau
  - y*y_tau
