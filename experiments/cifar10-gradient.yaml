name: cifar10-gradient
description: The CIFAR-10 study from gradients, in minutes

network:
  model: resnet14
data:
  source: cifar10
  count: 1000
  subset: 16        # images per realization

device:
  model: state-independent
  alpha: 0.025      # standard deviation, as a share of the largest conductance
  Rmin: 1e4         # ohms
  Rmax: 1e6
  cell_bits: 7      # 8-bit signed weights
  clip_conductance: true

metrics:
  - accuracy

method: gradient
samples: 1800
gradient:
  check_samples: 120
screen:
  fdr: 0.05
  min_index: 4.84e-5  # the paper's threshold
