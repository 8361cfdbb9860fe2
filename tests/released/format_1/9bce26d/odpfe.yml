matrix: prior
counts: counts.csv
name: released
uncertainty: true
max_change: 0.1
repeats: mean
where: direction=1
overwrite: true
