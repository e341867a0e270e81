"""Reading models that any version of Keras saved, without running code from the file."""
