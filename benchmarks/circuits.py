"""python -m benchmarks.circuits [resnet] [wires]: rounds with CrossSim's circuits as the chip.

The tables go to docs/laboratory.md. CrossSim draws a whole matrix of read noise for each product,
and solves a circuit for each with wire resistance, so there are few chips and images.
"""

import sys
from collections.abc import Iterator, Mapping

import numpy as np

from analog_gsa import InputError
from analog_gsa.api.settings import resolve
from analog_gsa.data.downloads import data_folder
from analog_gsa.data.examples import Examples, read_cifar10
from analog_gsa.hardware.device import DeviceKeys
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.procedures.plans import PlanProcedures
from analog_gsa.programming.verify.programmed_chip import ChipRealization, ProgrammedChip
from analog_gsa.programming.verify.statistics import mean_interval
from analog_gsa.subject.inference import Programmed
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject

from .chips import Chips
from .publish import publish, table

PAGE = "laboratory.md"
PROCEDURES = ("Nothing", "Usual calibration", "Three rounds")
ROUNDS = Request(None, None, "cell", 3, 16)
ALPHA = 0.025
CIRCUITS = {"method": "binned", "inference": "crosssim", "device.adc_bits": 8, "device.dac_bits": 8}
RESNET_CHIPS, RESNET_IMAGES, READ_NOISES = 4, 150, (0.5,)
WIRE_CHIPS, WIRE_IMAGES, WIRE_OHMS = 4, 16, (0, 10)


def subject_for(
    experiment: str | dict,
    overrides: Mapping[str, object],
    model: object = None,
    data: object = None,
) -> Subject:
    resolved, _, supplied = resolve(
        experiment, {**CIRCUITS, **overrides}, None, model=model, data=data
    )
    return Subject(resolved, supplied)


def changed(subject: Subject, **keys: object) -> Subject:
    """On other devices. The converters' ranges stay, as they are fitted to the same images."""
    changes = DeviceKeys.model_validate(keys)
    return subject.with_devices([device.overridden(changes) for device in subject.devices])


def outputs(subject: Subject, chips: list[Programmed]) -> np.ndarray:
    """(chips, examples, classes)."""
    return np.array([y.joined for y in subject.inference.programmed(chips, subject.examples)])


def digital_outputs(subject: Subject) -> np.ndarray:
    """With no error and no circuit."""
    return subject.network.outputs(subject.mapped_weights()[None], subject.examples)[0].joined


def programmed_chips(
    subject: Subject, count: int, calibration: Examples | None = None
) -> Iterator[list[Programmed] | None]:
    """For each of `PROCEDURES`, the same chips; or None if it refuses the products of one."""
    settings, seed = subject.experiment.verify, subject.experiment.seed
    chip_model = ChipModel(subject, settings)
    plan = Chips(chip_model).plan(ROUNDS, calibration)
    nothing = PreciseList(np.arange(0))
    rounds = PlanProcedures(plan, settings).of_length(0)
    chip_seeds = Stream.VERIFY.seeds(seed, range(count))
    realizations = [ChipRealization(chip_model, chip_seed) for chip_seed in chip_seeds]
    for procedure in (nothing, Calibrated(nothing, chip_model.calibration), rounds):
        try:
            chips = [
                ProgrammedChip(realization, procedure).at_age(None, None, advance=lambda _: None)
                for realization in realizations
            ]
        except InputError as error:
            print(error, flush=True)
            yield None
            continue
        warnings = [text for chip in chips for text in chip.as_programmed.warnings]
        products = chips[0].as_programmed.spent.products
        print(f"{products:.0f} products, {len(warnings)} warnings", *warnings[:1])
        yield [chip.with_corrections(chip.as_programmed) for chip in chips]


def shown(values: np.ndarray) -> str:
    """The mean over chips in percent, with its 95% interval."""
    return f"{values.mean():.1%} ± {100 * (mean_interval(values)[1] - values.mean()):.1f}"


def resnet() -> None:
    """Chips are programmed through noisy circuits, and scored on the same without read noise."""
    quiet = subject_for("cifar10-gradient", {"data.subset": None, "data.count": RESNET_IMAGES})

    def accuracy(logits: np.ndarray) -> np.ndarray:
        return (logits.argmax(axis=-1) == quiet.examples.labels).mean(axis=-1)

    rows: list[list[str]] = []
    for share in (0, *READ_NOISES):
        noise = {"model": "state-independent", "alpha": share * ALPHA}
        subject = changed(quiet, read_noise=noise) if share else quiet
        row = [f"... and read noise of {share} σ in the products" if share else "8-bit converters"]
        for k, chips in enumerate(programmed_chips(subject, RESNET_CHIPS)):
            if share and k == 0:  # it takes no product
                row.append(rows[0][1])
            else:
                row.append(shown(accuracy(outputs(quiet, chips))) if chips else "refused")
            print(row, flush=True)
        rows.append(row)
    heading = (
        f"Accuracy of ResNet-14 at alpha {ALPHA}, over {RESNET_CHIPS} chips on {RESNET_IMAGES} "
        f"images. It is {accuracy(digital_outputs(quiet)):.1%} digitally, and "
        f"{quiet.nominal[0]:.1%} on these circuits with no programming error."
    )
    publish(PAGE, "circuits-resnet", f"{heading}\n\n{table(['Circuits', *PROCEDURES], rows)}")


def small_cnn() -> tuple[object, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """A network for CIFAR-10 at 8 × 8 pixels, its test set, and its training images."""
    import torch
    from torch import nn

    def shrunk(examples: Examples) -> tuple[np.ndarray, np.ndarray]:
        images = examples.inputs[0].reshape(-1, 8, 4, 8, 4, 3).mean(axis=(2, 4)) / 64 - 2
        return images.transpose(0, 3, 1, 2).astype("f4"), np.asarray(examples.labels, int)

    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(3, 8, 3, stride=2, padding=1), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(64, 10)),
    )
    images, labels = map(torch.tensor, shrunk(read_cifar10(data_folder(None), training=True)))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for batch in torch.randint(len(images), (1000, 128)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    return model.eval(), shrunk(read_cifar10(data_folder(None))), images[:2000].numpy()


def wires() -> None:
    model, data, training = small_cnn()
    device = {"model": "state-independent", "alpha": ALPHA, "Rmin": 1e4, "Rmax": 1e6}
    settings = {"device": device, "metrics": "accuracy"}
    ideal_wires = subject_for(settings, {"data.count": WIRE_IMAGES}, model=model, data=data)
    digital, rows = digital_outputs(ideal_wires), []

    def error(logits: np.ndarray) -> np.ndarray:
        return np.sqrt(((logits - digital) ** 2).mean(axis=(1, 2))) / digital.std()

    for ohms in WIRE_OHMS:
        resistance = {"Rp_row": ohms, "Rp_col": ohms}
        subject = changed(ideal_wires, parasitics=resistance) if ohms else ideal_wires
        row = [f"{ohms} Ω"]
        for chips in programmed_chips(subject, WIRE_CHIPS, Examples(training, None)):
            row.append(shown(error(outputs(subject, chips))) if chips else "refused")
        print(row, flush=True)
        rows.append(row)
    heading = (
        f"The error of a small CNN's logits, as a share of their spread, over {WIRE_CHIPS} chips "
        f"on {WIRE_IMAGES} images. Its arrays have 27, 72 and 64 rows of 10 kΩ devices, with "
        f"alpha {ALPHA} and 8-bit converters."
    )
    text = f"{heading}\n\n{table(['Wire between cells', *PROCEDURES], rows)}"
    publish(PAGE, "circuits-wires", text)


if __name__ == "__main__":
    parts = {"resnet": resnet, "wires": wires}
    for name in sys.argv[1:] or parts:
        parts[name]()
