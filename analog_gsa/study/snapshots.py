"""Results on the way: the threshold against samples, and the indices every `snapshot_every`."""

import numpy as np

from .._support._progress import say
from ..errors import InputError
from ..experiment.schema import Experiment
from ..results.atomic import replacing
from ..results.folder import RunFolder
from ..results.records import FORMAT_VERSION
from .checkpoint import Checkpoint
from .screening import Screening

_FIRST = 125


def stops(experiment: Experiment, start: int) -> list[int]:
    """The sample counts after `start` at which a run takes stock: doublings, multiples, the end."""
    total, every = experiment.samples, experiment.snapshot_every
    counts = {_FIRST * 2**k for k in range(40)} | {total}
    if every:
        counts |= set(range(every, total, every))
    return sorted(count for count in counts if start < count <= total)


def take_snapshot(checkpoint: Checkpoint, folder: RunFolder) -> None:
    count, every = checkpoint.tally.count, checkpoint.experiment.snapshot_every
    whole = bool(every and count % every == 0)
    if count == checkpoint.experiment.samples and not whole:
        return  # the report gives the last point itself
    try:
        result = checkpoint.result(intervals=False)
    except InputError as error:  # an output that has not varied yet may still do so
        say(f"Warning: {error}", count >= 500)
        return
    screening = Screening(result, checkpoint.experiment.screen)
    checkpoint.snapshots.append([screening.history_point(k) for k in range(len(result.mean))])
    if whole:
        (folder.path / "snapshots").mkdir(exist_ok=True)
        with replacing(folder.path / "snapshots" / f"{count:09d}.npz") as file:
            index = result.first_order.astype(np.float32)
            np.savez(file, format_version=FORMAT_VERSION, samples=count, first_order=index)
