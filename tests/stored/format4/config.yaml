delay_range:
- 0.0
- 10.0
scale: auto
method: auto
seed: 0
chains: 4
draws: 40
memory_mb: 256.0
shrink_window: true
