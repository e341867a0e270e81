import pytest

from analog_gsa.report import page


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time. tests/report and test_formats.py cover it."""
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
