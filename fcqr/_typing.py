"""Type aliases shared by every layer."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

LossName = Literal["check", "squared"]
DomainName = Literal["index", "level", "point"]
Method = Literal["refined", "paper"]
Kernel = Literal["gaussian", "epanechnikov", "triangular", "biweight"]
CovType = Literal["auto", "robust", "entity", "two-way", "clustered", "driscoll-kraay", "paper"]
Bias = Literal["auto", "quadratic", "jackknife", "undersmooth", "none"]
EntityEffects = Literal["auto", "varying", "constant", "leave-out"]
Dynamic = Literal["auto"] | bool
Outside = Literal["nan", "edge"]
Missing = Literal["drop", "raise"]
Progress = Literal["auto"] | bool
FactorCount = int | Literal["auto"] | None
Direct = Literal["curve", "line"]
By = Literal["group", "entity"]
Response = Literal["level", "change", "mean", "sum"]
