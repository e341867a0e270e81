"""Models, data sets and metrics. The only package that imports TensorFlow."""
