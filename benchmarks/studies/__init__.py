"""The paper's numerical studies, and the calibration of screens and intervals."""
