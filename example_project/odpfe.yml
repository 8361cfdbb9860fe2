# Car trips in Coquimbo's morning peak hour. The network is real; demand and counts are synthetic.
# Run with: aeq-odpfe estimate --config odpfe.yml
project: .
matrix: prior
counts: counts.csv
sectors: sectors.csv
name: adjusted
overwrite: true

time_field: free_flow_time
capacity_field: capacity
vdf: bpr
alpha: 0.15
beta: 4

hold_out: marked
period_hours: 1
report: report.html
