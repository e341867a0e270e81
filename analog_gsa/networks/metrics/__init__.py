"""What is measured on a network's outputs, and its gradients."""
