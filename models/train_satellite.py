"""Train the satellite network and print the figures for its card.

python models/train_satellite.py              # writes models/satellite.keras
python models/train_satellite.py --evaluate   # only scores that file
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analog_gsa.data import scenes
from analog_gsa.networks.keras.backend import keras, tf

FILE = Path(__file__).with_name("satellite.keras")
TRAINING_SEED, TEST_SEED = 1001, 1002  # studies use seed 0 unless told otherwise
SCENES, EPOCHS, BATCH = 200_000, 20, 256


def build() -> keras.Model:
    """The paper's architecture. It returns a presence logit, the amplitude, x and y."""
    layers = keras.layers
    stack = [
        keras.Input((scenes.SIDE, scenes.SIDE, 1), name="scene"),
        layers.Conv2D(8, 3, activation="relu", name="conv1"),
        layers.Conv2D(16, 3, activation="relu", name="conv2"),
        layers.MaxPooling2D(2, name="pool"),
        layers.Flatten(name="flatten"),
        layers.Dense(64, activation="relu", name="dense1"),
        layers.Dense(4, name="dense2"),
    ]
    return keras.Sequential(stack, name="satellite")


def mixed_loss(truth: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Cross-entropy for presence, and squared errors for the amplitude and an event's position."""
    presence = tf.nn.sigmoid_cross_entropy_with_logits(truth[:, 0], outputs[:, 0])
    squares = (truth - outputs) ** 2
    return presence + 10 * squares[:, 1] + 10 * truth[:, 0] * (squares[:, 2] + squares[:, 3])


def squared_loss(truth: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """The mean squared error of all four outputs. Presence is then a share, and not a logit."""
    return tf.reduce_mean((truth - outputs) ** 2, axis=1)


LOSSES = {"mixed": mixed_loss, "squared": squared_loss}
PRESENT_ABOVE = {"mixed": 0.0, "squared": 0.5}


@dataclass(frozen=True)
class Recipe:
    """How a network is trained. The defaults are those of the bundled one."""

    background: int = 0
    """What is added to every pixel of every scene."""
    loss: str = "mixed"
    seed: int = TRAINING_SEED
    """It draws the first weights, the training scenes and their order."""
    epochs: int = EPOCHS
    training_scenes: int = SCENES

    def examples(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        images, truth = scenes.generate(count, seed)
        return images + np.float32(self.background), truth


@dataclass(frozen=True)
class Quality:
    """A network's scores on held-out scenes. The errors are over all events."""

    detected: float
    false_alarms: float
    amplitude_rms: float
    position_median: float
    position_rms: float


def train(recipe: Recipe, verbose: int = 0) -> keras.Model:
    keras.utils.set_random_seed(recipe.seed)
    model = build()
    steps = recipe.epochs * recipe.training_scenes // BATCH
    rate = keras.optimizers.schedules.CosineDecay(3e-3, steps)
    model.compile(keras.optimizers.Adam(rate), LOSSES[recipe.loss], steps_per_execution=32)
    images, truth = recipe.examples(recipe.training_scenes, recipe.seed)
    model.fit(images, truth, batch_size=BATCH, epochs=recipe.epochs, verbose=verbose)
    plain = build()  # without the optimizer and the loss, so that any Keras can load it
    plain.set_weights(model.get_weights())
    return plain


def evaluate(file: Path, recipe: Recipe) -> Quality:
    images, truth = recipe.examples(20_000, TEST_SEED)
    outputs = np.asarray(keras.saving.load_model(file)(images))
    event, found = truth[:, 0] > 0, outputs[:, 0] > PRESENT_ABOVE[recipe.loss]
    miss = (outputs - truth)[event]
    pixels = np.hypot(miss[:, 2], miss[:, 3]) * (scenes.SIDE - 1)
    return Quality(
        detected=float(found[event].mean()),
        false_alarms=float(found[~event].mean()),
        amplitude_rms=float(np.sqrt(np.mean(miss[:, 1] ** 2))),
        position_median=float(np.median(pixels)),
        position_rms=float(np.sqrt(np.mean(pixels**2))),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train and score the satellite network.")
    parser.add_argument("--evaluate", action="store_true", help="do not train")
    if not parser.parse_args().evaluate:
        train(Recipe(), verbose=2).save(FILE)
    quality = evaluate(FILE, Recipe())
    print(f"detection rate    {quality.detected:.1%}")
    print(f"false alarm rate  {quality.false_alarms:.1%}")
    print(f"amplitude RMSE    {quality.amplitude_rms:.3f}")
    print(f"position error    {quality.position_median:.2f} pixels median, ", end="")
    print(f"{quality.position_rms:.2f} RMS")
