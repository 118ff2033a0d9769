"""Fit simulated data in which x1, x2 and x3 cause y, and x7, x8 and x9 are its effects."""

from iqreg import InvariantQuantReg
from iqreg.datasets import make_model1

data = make_model1(n=500).data
print(InvariantQuantReg.from_formula("y ~ .", data, env="env").fit(0.9, progress=False).summary())
