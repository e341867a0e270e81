# format_version: 1
name: satellite-gradient
description: The satellite study from gradients
estimator:
  bins: 4
  partition: equidistant
  initial_samples: 50
screen:
  fdr: 0.05
  min_index: 0.0001
  top: 5
network:
  model: satellite
  digital:
  - '1'
  - '2'
  - '3'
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
  samples: 400
  factor: 10.0
batch_size: 500
checkpoint_seconds: 60.0
