"""What is said about the products of a block of a wide layer's columns."""

import numpy as np
import pytest

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.layout import ChipLayout
from analog_gsa.hardware.mapped_layer import LayerMapping, MappedLayer
from analog_gsa.programming.chip.product_checks import Expectation, checked_products
from analog_gsa.programming.chip.session import ChipSession


def test_columns_are_numbered_as_in_the_whole_layer(rng):
    layer = Crossbar(0, "head", np.ones((1, 30, 8), "f"))
    block = MappedLayer(layer, LayerMapping("balanced", 1e-5, 0, 0, np.ones(8)), first_column=700)
    session, mean = ChipSession(None, ChipLayout([block])), rng.normal(size=(40, 8))
    expected = Expectation(mean, np.full(mean.shape, 0.01), np.full(40, 30.0), np.inf)
    products = mean.copy()
    products[:, 2] = 0
    products[:, 5] += 0.3 * (-1) ** np.arange(40)
    checked_products(session, products, expected, block)
    assert any("column 702 are close to 0" in warning for warning in session.warnings)
    assert any("column 705 are far from" in warning for warning in session.warnings)
    products[1, 3] = np.nan
    with pytest.raises(InputError, match="input 1 in column 703 is missing"):
        checked_products(session, products, expected, block)
