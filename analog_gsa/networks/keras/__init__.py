"""Keras models behind the `Network` interface. Its modules import TensorFlow."""
