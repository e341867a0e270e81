"""From weights to conductances: devices, cores and samplers."""
