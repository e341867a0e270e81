# format_version: 1
name: satellite-gradient
description: The satellite study from gradients
estimator:
  bins: 50
  partition: equidistant
  initial_samples: 500
screen:
  fdr: 0.05
  min_index: 0.0001
  top: 12
network:
  model: satellite
  digital:
  - '1'
  - '2'
  fold_batch_norm: true
data:
  source: satellite
  count: 50
device:
  model: SONOS
  Rmin: 62500.0
  Rmax: 625000000000.0
  Vread: 0.1
  cell_bits: 7
  clip_conductance: true
  infinite_on_off_ratio: false
layers: {}
metrics:
- kind: mean_output
  name: amplitude
  output: 1
simulator: builtin
inference: auto
method: gradient
samples: 100
seed: 0
gradient:
  temperature: 0.5
  check_samples: 20
verify:
  samples: 6
  factor: 10.0
  tries: 50
  read_noise: 0.1
  relaxation: 0.0
  read_cost: 1.0
plan:
  count: 60
explain:
  samples: 10
  subset: 96
  remedy_samples: 5
batch_size: 500
checkpoint_seconds: 60.0
