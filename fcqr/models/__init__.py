"""The four public models."""

from fcqr.models.linear import PanelGroupQuantReg
from fcqr.models.mean import PanelFCReg
from fcqr.models.quantile import PanelFCQuantReg
from fcqr.models.slopes import PanelGroupReg

__all__ = ["PanelFCQuantReg", "PanelFCReg", "PanelGroupQuantReg", "PanelGroupReg"]
