name: cifar10-pcm
description: ResNet-14 on phase-change memory, a year after programming

network:
  model: resnet14
data:
  source: cifar10
  count: 1000
  subset: 64          # images per realization

device:
  model: PCM
  drift_days: 365     # for other ages: analog-gsa verify RUN --ages 0,1h,1d,1y
  calibration: gain   # at that age; drift has taken half of every conductance by then

metrics:
  - accuracy

method: gradient
samples: 1000
gradient:
  check_samples: 60
screen:
  fdr: 0.05
  top: 1000           # most weights have some small effect
