# format_version: 1
name: rounds
description: ''
estimator:
  bins: 50
  partition: equidistant
  initial_samples: 500
screen: {}
network:
  model: satellite
  digital:
  - '1'
  - '2'
  fold_batch_norm: true
data:
  source: satellite
  count: 50
  shuffle: false
device:
  model: PCM
  Rmin: 40000.0
  Rmax: 625000000000.0
  Vread: 0.1
  cell_bits: 7
  clip_conductance: false
  infinite_on_off_ratio: false
  drift_days: 1.0
  scaling: fitted
  row_scaling: true
  rows_max: 40
layers: {}
metrics:
- kind: mean_output
  name: amplitude
  output: 1
simulator: builtin
inference: auto
method: binned
samples: 10000
seed: 0
gradient:
  temperature: 0.5
  check_samples: 200
verify:
  samples: 6
  factor: 10.0
  tries: 50
  read_noise: 0.1
  relaxation: 0.0
  read_cost: 1.0
plan:
  count: 200
  rounds: 3
  probes: 4
explain:
  samples: 240
  subset: 96
  remedy_samples: 40
tables: csv
batch_size: 500
checkpoint_seconds: 60.0
