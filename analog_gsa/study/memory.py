"""The memory that a whole study takes at its peak, from its first sample to its report.

What grows with the number of weights is counted. The framework, the data and one pass's
activations are not; the limit leaves half of the memory for them. `benchmarks.speed.large` sets
this count beside the measured peak.
"""

import numpy as np

from .._support import _memory, _threads
from ..experiment.schema import Experiment
from ..hardware.chip_sampler import ChipSampler
from ..sobol.estimator import Detail, Start
from ..sobol.methods import METHODS
from ..subject.streams import Stream

# Bytes for each weight.
_NETWORK = 40
"""The model and its copies, and each weight's scale, range and effective target."""
_PER_DEVICE = 16
"""A device's target, as a share and in siemens, and the distribution of its error."""
_PER_THREAD = 12
"""A realization in the making: its conductances, its weights and the framework's copy of them."""
_PER_THREAD_AND_GRADIENT = 8
"""A metric's gradient on its way from the framework's arrays into the batch."""
_SCREENING = 24
"""The sorted p-values of one output, and then the sorted indices."""
_PER_FURTHER_METRIC = 80
"""As measured: the results of several metrics raise the peak beyond the parts above."""

_BATCH_BYTES = 2**27


def start_of(experiment: Experiment, sampler: ChipSampler) -> Start:
    """What the experiment's estimator is made from."""
    return Start(
        centres=sampler.effective,
        outputs=len(experiment.metrics),
        draw=lambda count: sampler.draw(Stream.STUDY.seeds(experiment.seed, range(count))),
        bins=experiment.estimator.bins,
        partition=experiment.estimator.partition,
        initial_samples=experiment.estimator.initial_samples,
    )


def detail_of(experiment: Experiment, intervals: bool = True) -> Detail:
    """Say how much of a result is needed.

    With `tables: parquet`, errors keep seven digits, which is far more than sampling gives them.
    """
    return Detail(intervals, np.float32 if experiment.tables == "parquet" else np.float64)


def study_bytes(experiment: Experiment, sampler: ChipSampler) -> int:
    """The peak, on as many threads as this process uses.

    Checkpoints are written from the estimator's own arrays, and the tables after it is freed, so
    neither adds to the peak.
    """
    method, threads = METHODS[experiment.method], _threads.count()
    devices, weights = sampler.layout.devices, sampler.layout.size
    estimator = method.footprint(start_of(experiment, sampler), detail_of(experiment))
    gradients = len(experiment.metrics) if method.needs_gradients else 0

    realization = 4 * (1 + gradients) * weights
    batch = min(experiment.batch_size, max(_BATCH_BYTES // realization, threads))
    per_thread = (_PER_THREAD + _PER_THREAD_AND_GRADIENT * gradients) * weights
    sampling = batch * realization + min(threads, batch) * per_thread
    summarizing = (estimator.result + _SCREENING) * weights

    running = estimator.state * weights + max(sampling, summarizing)
    running += _PER_FURTHER_METRIC * (len(experiment.metrics) - 1) * weights
    return (_NETWORK + _PER_DEVICE * devices) * weights + max(estimator.starting * weights, running)


def require_memory(experiment: Experiment, sampler: ChipSampler) -> None:
    """Refuse a study that would not fit."""
    metrics, threads = len(experiment.metrics), _threads.count()
    fixes = ["more layers under network.digital"]
    if not METHODS[experiment.method].needs_gradients:
        fixes += ["'method: gradient'", "fewer estimator.bins and estimator.initial_samples"]
    if metrics > 1:
        fixes.append("fewer metrics")
    if threads > 1:
        fixes.append("fewer threads (NUMBA_NUM_THREADS)")
    _memory.require(
        study_bytes(experiment, sampler),
        f"A {experiment.method} study of {sampler.layout.size:,} weights and {metrics} "
        f"metric(s) on {threads} thread(s)",
        f"Use {', or '.join(fixes)}",
    )
