"""The three public models."""

from fcqr.models.linear import PanelGroupQuantReg
from fcqr.models.mean import PanelFCReg
from fcqr.models.quantile import PanelFCQuantReg

__all__ = ["PanelFCQuantReg", "PanelFCReg", "PanelGroupQuantReg"]
