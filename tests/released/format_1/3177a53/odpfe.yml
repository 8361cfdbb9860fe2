matrix: prior
counts: counts.csv
name: released
uncertainty: true
max_factor: 1.5
overwrite: true
