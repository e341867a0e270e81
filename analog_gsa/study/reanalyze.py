"""Other bins, partitions or screens for a run, from its stored outputs and replayed samples."""

from collections.abc import Mapping
from dataclasses import replace

from .._support._progress import progress as progress_bar
from ..errors import InputError
from ..experiment.identity import with_estimator_of
from ..experiment.reader import Source, validate
from ..experiment.schema import Experiment
from ..hardware.chip_sampler import ChipSampler, draws_by_section
from ..hardware.simulators import resolve_simulator
from ..results.folder import RunFolder
from ..sobol.methods import METHODS
from ..subject.device_files.measurements import with_files_read
from ..subject.streams import Stream
from .checkpoint import Checkpoint
from .resuming import require_same_conductances
from .snapshots import stops, take_snapshot
from .study import Batch
from .tally import Tally

_ALLOWED = (
    "estimator",
    "screen",
    "samples",
    "method",
    "snapshot_every",
    "name",
    "description",
    "tables",
)
_SUMMED = ("method", "estimator", "samples")


class Reanalysis:
    """Estimates a stored run again, without loading or evaluating its network.

    Bad settings are refused when it is made, before anything is written.
    """

    def __init__(self, folder: RunFolder, overrides: Mapping[str, object]) -> None:
        folder.require_checkpoint()
        for key in overrides:
            if key.split(".")[0] not in _ALLOWED:
                raise InputError(
                    f"--set {key}: reanalyze reuses the run's outputs, so it can change only "
                    f"{', '.join(_ALLOWED)}. For anything else, start a new run."
                )
        self._folder, self._old = folder, Checkpoint.load(folder)
        count = self._old.tally.count
        before = self._old.experiment.model_copy(update={"samples": count})
        source = Source(str(folder.path), {}, tuple(overrides))
        self._experiment = after = validate(before.settings(), overrides, source, None, Experiment)
        if after.samples > count:
            raise InputError(f"{folder.path} holds {count:,} samples. Ask for no more.")
        self._replayable = not METHODS[after.method].needs_gradients
        if not self._replayable and any(getattr(before, k) != getattr(after, k) for k in _SUMMED):
            raise InputError(
                "Gradients are not stored, so only the screen of a gradient run can change. "
                "With --set method=binned, its outputs go to the binned estimator."
            )

    def write(self, out: RunFolder, progress: bool) -> Checkpoint:
        """Save the new run's checkpoint in `out`, which the caller has claimed."""
        if self._replayable:
            new = self._replay(out, progress)
        else:
            new = replace(self._old, experiment=self._experiment)
        new.save_with_experiment(out)
        return new

    def _replay(self, out: RunFolder, shown: bool) -> Checkpoint:
        old, experiment, records = self._old, self._experiment, self._old.tally.records
        old.tally = Tally(old.tally.estimator.spawn(), [records])  # frees the sums' memory
        simulator = resolve_simulator(old.provenance.simulator, experiment.inference, old.devices)
        devices = with_files_read(old.devices, only_missing=True)
        by_section = draws_by_section(old.provenance.random_stream, devices)
        sampler = ChipSampler(simulator, old.layers, devices, by_section)
        fingerprint = with_estimator_of(experiment, old.provenance.fingerprint)
        new = replace(
            old,
            experiment=experiment,
            provenance=replace(old.provenance, fingerprint=fingerprint),
            tally=Tally.begin(experiment, sampler),
            snapshots=[],
            bounds_total_index=None,
            check=None,
        )
        step = max(2, min(experiment.batch_size, 2**24 // sampler.layout.size))
        with progress_bar("Replaying", 0, experiment.samples, shown) as show:
            for stop in stops(experiment, 0):
                for start in range(new.tally.count, stop, step):
                    end = min(start + step, stop)
                    x = sampler.draw(Stream.STUDY.seeds(experiment.seed, range(start, end)))
                    require_same_conductances(old, x, start, self._folder)
                    new.tally.add(Batch(x, records[start:end]))
                    show(end)
                take_snapshot(new, out)
        return new
