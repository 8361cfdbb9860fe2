matrix: prior
counts: counts.csv
name: released
aim: trips
uncertainty: true
max_end_change: 0.1
overwrite: true
