"""Which layer a line of a map of defects lands in."""

import numpy as np
import pytest

from analog_gsa.errors import InputError
from analog_gsa.hardware.mapped_layer import LayerMapping, MappedLayer
from analog_gsa.networks.layers import AnalogLayer, Parameter
from analog_gsa.subject.device_files.defects import read_defects

SEQUENTIAL, NESTED = ("0", "2", "4"), ("0.1", "0.10", "1.0")


def layers_hit(folder, names, header, entries):
    layers = [
        AnalogLayer(k, name, np.ones((1, 2, 2)), parameters=(Parameter.in_order(key, (2, 2)),))
        for k, (name, key) in enumerate((name, f"{name}.weight") for name in names)
    ]
    mapping = LayerMapping("offset", g_max=1, floor=0, cell_bits=0, column_gain=np.ones(2))
    mapped = [MappedLayer(layer, mapping) for layer in layers]
    lines = [f"{header},row,column,stuck", *(f"{entry},1,1,on" for entry in entries)]
    (folder / "map.csv").write_text("\n".join(lines))
    stuck = read_defects(str(folder / "map.csv")).on_chip(mapped, [True] * 3)
    return (stuck.weight // 4).tolist()


@pytest.mark.parametrize(
    ("names", "header", "entries", "expected"),
    [
        (SEQUENTIAL, "layer", ["0", "1", "2"], [0, 1, 2]),
        (SEQUENTIAL, "layer", ["1.0", "2.0"], [1, 2]),
        (SEQUENTIAL, "layer", ["4", "0", "2"], [2, 0, 1]),
        (SEQUENTIAL, "layer", ["2.weight", "1"], [1, 1]),
        (SEQUENTIAL, "layer_name", ["2", "4.weight"], [1, 2]),
        (SEQUENTIAL, "layer,layer_name", ["2,4.weight", "0,0.weight"], [2, 0]),
        (NESTED, "layer", ["0.10", "1.0", "0.1"], [1, 2, 0]),
        (NESTED, "layer", ["1"], [1]),
    ],
)
def test_a_line_lands_in_the_layer_that_it_names(names, header, entries, expected, tmp_path):
    assert layers_hit(tmp_path, names, header, entries) == expected


@pytest.mark.parametrize(
    ("names", "header", "entries", "cause"),
    [
        (SEQUENTIAL, "layer", ["0", "2"], "line 3: '2' may be layer 1 .'2.weight'. or layer 2"),
        (SEQUENTIAL, "layer", ["1", "4", "2"], "line 4: '2' may be"),
        (SEQUENTIAL, "layer", ["2", "3"], "line 3: '3' is not an analog layer"),
        (SEQUENTIAL, "layer,layer_name", ["0,2.weight"], "'0' with the name '2.weight' is not"),
        (SEQUENTIAL, "tile", ["0"], "no column 'layer'"),
        (NESTED, "layer", ["1.0"], "'1.0' may be"),
    ],
)
def test_a_doubtful_layer_is_refused(names, header, entries, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        layers_hit(tmp_path, names, header, entries)
