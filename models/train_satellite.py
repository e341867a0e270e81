"""Train the satellite network and print the figures for its card.

python models/train_satellite.py              # writes models/satellite.keras
python models/train_satellite.py --evaluate   # only scores that file
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from analog_gsa.networks import scenes
from analog_gsa.networks.keras.backend import keras, tf

FILE = Path(__file__).with_name("satellite.keras")
TRAINING_SEED, TEST_SEED = 1001, 1002  # studies use seed 0 unless told otherwise
SCENES, EPOCHS, BATCH = 200_000, 20, 256


def build() -> Any:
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


def loss(truth: Any, outputs: Any) -> Any:
    presence = tf.nn.sigmoid_cross_entropy_with_logits(truth[:, 0], outputs[:, 0])
    squares = (truth - outputs) ** 2
    return presence + 10 * squares[:, 1] + 10 * truth[:, 0] * (squares[:, 2] + squares[:, 3])


def train() -> None:
    keras.utils.set_random_seed(TRAINING_SEED)
    model = build()
    rate = keras.optimizers.schedules.CosineDecay(3e-3, EPOCHS * SCENES // BATCH)
    model.compile(keras.optimizers.Adam(rate), loss, steps_per_execution=32)
    model.fit(*scenes.generate(SCENES, TRAINING_SEED), batch_size=BATCH, epochs=EPOCHS, verbose=2)
    plain = build()  # without the optimizer and the loss, so that any Keras can load it
    plain.set_weights(model.get_weights())
    plain.save(FILE)


def evaluate() -> None:
    images, truth = scenes.generate(20_000, TEST_SEED)
    outputs = np.asarray(keras.saving.load_model(FILE)(images))
    event, found = truth[:, 0] > 0, outputs[:, 0] > 0
    miss = (outputs - truth)[event]
    print(f"detection rate    {found[event].mean():.1%}")
    print(f"false alarm rate  {found[~event].mean():.1%}")
    print(f"amplitude RMSE    {np.sqrt(np.mean(miss[:, 1] ** 2)):.3f}")
    distance = np.hypot(miss[:, 2], miss[:, 3]) * (scenes.SIDE - 1)
    print(f"position error    {np.median(distance):.2f} pixels median, ", end="")
    print(f"{np.sqrt(np.mean(distance**2)):.2f} RMS")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train and score the satellite network.")
    parser.add_argument("--evaluate", action="store_true", help="do not train")
    if not parser.parse_args().evaluate:
        train()
    evaluate()
