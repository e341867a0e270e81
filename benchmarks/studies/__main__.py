"""python -m benchmarks.studies [NAME]...: run the studies, and update docs/ with their results."""

import argparse

from analog_gsa.report.style import styled

from . import calibration, layer_intervals, paper

MODULES = (paper, calibration, layer_intervals)
STUDIES = {study.__name__: study for module in MODULES for study in module.STUDIES}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}")
names = parser.parse_args().names or list(STUDIES)
if unknown := set(names) - STUDIES.keys():
    parser.error(f"there is no study {unknown.pop()}")
with styled():
    for name in names:
        print(name, flush=True)
        STUDIES[name]()
