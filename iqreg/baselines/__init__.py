"""Methods to compare with, on the same formula interface as `InvariantQuantReg`."""

from iqreg.baselines.anchor import AnchorRegression
from iqreg.baselines.base import BaselineResults
from iqreg.baselines.eills import EILLS
from iqreg.baselines.hidden_icp import HiddenICP
from iqreg.baselines.icp import ICP
from iqreg.baselines.irm import IRM
from iqreg.baselines.pooled import PooledQuantReg

__all__ = [
    "EILLS",
    "ICP",
    "IRM",
    "AnchorRegression",
    "BaselineResults",
    "HiddenICP",
    "PooledQuantReg",
]
