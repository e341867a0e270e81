# format_version: 1
name: satellite-quick
description: A small satellite study, done in about a minute
estimator:
  bins: 4
  partition: equidistant
  initial_samples: 50
screen:
  sigmas: 4.0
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
method: binned
samples: 300
seed: 0
gradient:
  temperature: 0.5
  check_samples: 200
verify:
  samples: 200
  factor: 10.0
batch_size: 500
checkpoint_seconds: 60.0
