import pytest


@pytest.fixture
def readback_of(rng):
    """A chip's read-back of the cells that a plan reads, with errors of `siemens`."""

    def read(plan, siemens=1e-6):
        table = plan.reads()
        for name in ("g_plus", "g_minus"):
            table[name] = table[name] + rng.normal(0, siemens, len(table[name]))
        return table

    return read
