terms:
- x
- u_tau
- x**2
max_delays: 1
scale: auto
holdout: 0.1
method: auto
seed: 0
chains: 2
sweeps: 16
draws: 20
memory_mb: 256.0
shrink_window: true
delay_range:
- 0.25
- 10.0625
