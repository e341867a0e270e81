"""All that imports CrossSim. `sampler` programs its devices, and `circuits` runs layers on them."""
