"""PyTorch models behind the `Network` interface. Nothing here imports TensorFlow.

The model's own `forward` always runs, on a private copy, so any control flow works. PyTorch
reports each function that it calls: `trace` records those calls once, `sites` finds the crossbars
among them, and `interception` gives them other weights from then on.
"""
