name: cifar10
description: The paper's CIFAR-10 study exactly, which takes days without a cluster

network:
  model: resnet14
data:
  source: cifar10
  count: 1000

device:
  model: state-independent
  alpha: 0.025      # standard deviation, as a share of the largest conductance
  Rmin: 1e4         # ohms
  Rmax: 1e6
  cell_bits: 7      # 8-bit signed weights
  clip_conductance: true

metrics:
  - accuracy

samples: 750000
snapshot_every: 50000
estimator:
  bins: 50
  partition: equidistant
screen:
  sigmas: 4
