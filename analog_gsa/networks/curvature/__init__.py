"""The loss's curvature in the weights, which plans, rankings and fitted scaling rest on."""
