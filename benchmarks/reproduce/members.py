"""A family of satellite networks, fixed before any member was trained.

The paper's scenes and loss are not published, so one stand-in cannot show which of its results are
particular to it. The family has every combination of three background levels, two losses and three
seeds. Every member is reported, and one of the paper's figures lies inside the family if it is
within the range of the members that learned their task.
"""

from itertools import product
from pathlib import Path

from models.train_satellite import Quality, Recipe, train

BACKGROUNDS = (0, 1, 3)
LOSSES = ("mixed", "squared")
SEEDS = (1001, 2001, 3001)
EPOCHS = 10
"""Half of the bundled network's, to save time. All else in the training is the same."""

FAMILY = [
    Recipe(background, loss, seed, EPOCHS)
    for background, loss, seed in product(BACKGROUNDS, LOSSES, SEEDS)
]


def learned(quality: Quality) -> bool:
    """Whether a network is at least halfway from guessing to perfect detection."""
    return quality.detected - quality.false_alarms >= 0.5


def name_of(recipe: Recipe) -> str:
    return f"background{recipe.background}-{recipe.loss}-seed{recipe.seed}-epochs{recipe.epochs}"


def trained(recipe: Recipe, parent: Path) -> Path:
    """The member's file in `parent`. It is trained unless it is there already."""
    file = parent / f"{name_of(recipe)}.keras"
    if not file.exists():
        parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".unfinished.keras")
        train(recipe).save(unfinished)
        unfinished.replace(file)
    return file
