name: cifar10-subsets
description: The CIFAR-10 study on a fresh subset of images per realization

network:
  model: resnet14
data:
  source: cifar10
  count: 1000
  subset: 48        # images per realization; the kernels take 8 or 16 at a time

device:
  model: state-independent
  alpha: 0.025      # standard deviation, as a share of the largest conductance
  Rmin: 1e4         # ohms
  Rmax: 1e6
  cell_bits: 7      # 8-bit signed weights
  clip_conductance: true

metrics:
  - accuracy

simulator: builtin  # CrossSim takes longer to draw a realization than 48 images take to evaluate
samples: 100000
snapshot_every: 50000
estimator:
  bins: 50
  partition: equidistant
screen:
  sigmas: 4
