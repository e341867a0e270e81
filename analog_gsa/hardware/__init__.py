"""From weights to conductance realizations: the crossbar layout and the samplers."""
