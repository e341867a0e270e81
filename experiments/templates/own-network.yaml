# A study of your own network. Paths are relative to this file.
# Put in your files, then try it with: analog-gsa check THIS_FILE

network:
  model: model.keras      # or a Keras 2 .h5
  # model: net.py:build   # or a function that builds a PyTorch module,
  # weights: net.pth      # and its state dict
  # digital: [dense_1]    # layers to leave out, by name or number

data:
  source: data.npz        # arrays called images and labels, or x and y
  # labels: labels.npy    # if they are in a file of their own
  # count: 1000           # use the first so many; verify also scores some of the rest
  # subset: 48            # a fresh random subset per realization: far quicker
  # preprocess:
  #   - divide: 255
  #   - subtract: [0.485, 0.456, 0.406]

device:
  model: state-independent  # or SONOS, proportional, or any device that CrossSim names
  alpha: 0.025
  Rmin: 1e4
  Rmax: 1e6
  cell_bits: 7
  # scaling: column       # a digital gain per output

# layers:                 # a layer's own device settings
#   0: {alpha: 0.01}

metrics:
  - accuracy              # or top_k, cross_entropy, mean_output, mean_squared_error, function

method: gradient          # or binned, which assumes less and needs far more samples
samples: 2000

screen:
  fdr: 0.05
  min_index: 1e-4

# plan:
#   source: train.npz     # images to fit a programming plan on
