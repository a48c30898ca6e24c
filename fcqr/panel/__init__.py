"""A frame and a formula become validated, sorted arrays."""

from fcqr.panel.arrays import Panel
from fcqr.panel.axis import Axis
from fcqr.panel.build import capture_environment, from_arrays, from_formula
from fcqr.panel.data import NewRows, PanelData
from fcqr.panel.labels import decode_labels, encode_labels

__all__ = [
    "Axis",
    "NewRows",
    "Panel",
    "PanelData",
    "capture_environment",
    "decode_labels",
    "encode_labels",
    "from_arrays",
    "from_formula",
]
