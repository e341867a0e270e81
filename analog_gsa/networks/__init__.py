"""Running Keras and PyTorch models, and measuring their metrics and curvature."""
