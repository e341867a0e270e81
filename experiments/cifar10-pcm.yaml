name: cifar10-pcm
description: ResNet-14 on phase-change memory, a day after programming

network:
  model: resnet14
data:
  source: cifar10
  count: 1000
  subset: 16          # images per realization

device:
  model: PCM
  drift_days: 1       # for other ages: analog-gsa verify RUN --ages 0,1h,1d,1y
  scaling: column
  calibration: gain   # at that age; drift has taken a third of every conductance by then

metrics:
  - accuracy

method: gradient
samples: 1800
gradient:
  check_samples: 120
screen:
  fdr: 0.05
