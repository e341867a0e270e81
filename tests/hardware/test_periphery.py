"""The levels of a periphery's converters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa.hardware.periphery import Periphery


def periphery(bits, unsigned=False):
    return Periphery(1.0, unsigned, bits, bits, np.empty(0), np.empty(0), 2.0, 0.0)


@pytest.mark.parametrize(("unsigned", "levels"), [(False, 3), (True, 7)])
def test_three_bits_have_these_levels(unsigned, levels):
    three_bits, sweep = periphery(3, unsigned), np.linspace(-3, 3, 1001)
    applied = three_bits.parts(three_bits.prepare_input(sweep))
    assert_allclose(np.unique(applied), np.arange(0 if unsigned else -levels, levels + 1) / levels)
    assert_allclose(np.unique(three_bits.convert_output(sweep, 2.0)), 2 * np.arange(-3, 4) / 3)


def test_without_converters_only_the_inputs_are_limited():
    values = np.array([-3, 0.123, 3])
    assert periphery(0).prepare_input(values).tolist() == [-1, 0.123, 1]
    assert periphery(0).convert_output(values, 2.0).tolist() == values.tolist()
