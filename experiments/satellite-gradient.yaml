name: satellite-gradient
description: The satellite study from gradients

network:
  model: satellite
data:
  source: satellite
  count: 5000
  subset: 500       # images per realization

device:
  model: SONOS
  Rmin: 62500       # ohms
  Rmax: 6.25e11
  Vread: 0.1        # volts
  cell_bits: 7      # 8-bit signed weights
  clip_conductance: true

metrics:
  - name: amplitude
    kind: mean_output
    output: 1       # the outputs are presence, amplitude, x and y

method: gradient
samples: 4000
gradient:
  check_samples: 1000
screen:
  fdr: 0.05
  min_index: 1e-4
verify:
  samples: 400
