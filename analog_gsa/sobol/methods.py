"""The estimators, by the name that an experiment's `method` gives."""

from .binned import BinnedSobol, BinnedState
from .estimator import Estimator
from .gradient import GradientSobol, GradientState

METHODS: dict[str, type[Estimator]] = {"binned": BinnedSobol, "gradient": GradientSobol}

StoredState = BinnedState | GradientState
