name: satellite-quick
description: A small satellite study, done in about a minute

network:
  model: satellite
data:
  source: satellite
  count: 1000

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

samples: 5000
estimator:
  bins: 50
  partition: equidistant
screen:
  fdr: 0.05         # with so few samples, 4 sigma would list many weights by chance
verify:
  samples: 200
