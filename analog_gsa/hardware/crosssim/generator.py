"""CrossSim's shared state, and the one lock that guards it.

CrossSim draws from NumPy's global generator, and its cores keep their inputs, conductances and
solver settings between calls. So whatever builds, programs or runs a core does so within `seeded`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

FIXED_SEED = np.random.SeedSequence(0)
"""For work that is the same in every study, such as building a core."""

_LOCK = threading.RLock()


@contextmanager
def seeded(seed: np.random.SeedSequence) -> Iterator[None]:
    """Keep other threads out, seed NumPy's global generator, and then put it back as it was."""
    with _LOCK:
        state = np.random.get_state(legacy=False)
        np.random.seed(seed.generate_state(4))
        try:
            yield
        finally:
            np.random.set_state(state)
