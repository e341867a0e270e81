"""What a run is set beside: the paper's figures, and the record of our last full-size runs."""

import json
from dataclasses import asdict, replace
from pathlib import Path

from .columns import Column
from .listing import Listing

RECORDS = Path(__file__).with_name("full_runs.json")

# Portone et al., arXiv 2509.09078, sections 5.1 and 5.2.
PAPER = {
    "satellite": Column(
        title="Paper",
        realizations=50_000,
        images=5000,
        skewness=-0.34,
        listings=[
            Listing(
                threshold=6.5e-4,
                listed=209,
                sum_at_3=1.14,
                sum_at_4=0.96,
                sum_at_5=0.90,
                leading_layer=0,
                top_ten_sum=0.52,
                top_ten_in_layer=8,
            )
        ],
    ),
    "cifar10": Column(
        title="Paper",
        realizations=750_000,
        images=1000,
        nominal=0.889,
        mean=0.68,
        skewness=-1.2,
        listings=[
            Listing(
                threshold=4.84e-5,
                listed=1205,
                sum_at_3=0.34,
                sum_at_4=0.28,
                sum_at_5=0.26,
                leading_layer=1,
                leading_listed=768,
                leading_sum=0.24,
                top_ten_in_layer=10,
            )
        ],
    ),
}


def papers_layer(study: str) -> int:
    return PAPER[study].listings[0].leading_layer


def recorded(study: str) -> Column:
    """The full-size run that `--full --publish` last recorded."""
    stored = json.loads(RECORDS.read_text(encoding="utf-8"))[study]
    return Column(**stored | {"listings": [Listing(**fields) for fields in stored["listings"]]})


def record(study: str, column: Column) -> None:
    stored = json.loads(RECORDS.read_text(encoding="utf-8"))
    stored[study] = asdict(replace(column, title="Full size, recorded"))
    RECORDS.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
