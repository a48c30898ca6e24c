"""Errors and warnings raised by fcqr."""

from statsmodels.tools.sm_exceptions import ModelWarning

__all__ = [
    "AbsorbedError",
    "BoundaryWarning",
    "DataError",
    "DynamicBiasWarning",
    "ExtremeQuantileWarning",
    "FcqrError",
    "FcqrWarning",
    "FileFormatError",
    "FormulaError",
    "InferenceWarning",
    "InputError",
    "MapWarning",
    "MemoryWarning",
    "OptionError",
    "PredictionWarning",
    "ShortEntityWarning",
    "SizeLimitError",
    "SolverError",
    "SparseWindowWarning",
    "SpuriousGroupsWarning",
    "TiesWarning",
]


class FcqrError(Exception):
    """Base of every error that fcqr raises."""


class InputError(FcqrError, ValueError):
    """Base of the errors that the caller's input causes."""


class DataError(InputError):
    """The frame or arrays cannot be used as they are."""


class AbsorbedError(DataError):
    """The effects and the other terms leave a term no variation."""


class FormulaError(InputError):
    """The formula cannot be parsed or evaluated."""


class OptionError(InputError):
    """An option is unknown or has an invalid value."""


class SizeLimitError(InputError):
    """The panel is past the stated size limits."""


class FileFormatError(InputError):
    """A results file is damaged, foreign, or written by a newer release."""


class SolverError(FcqrError, RuntimeError):
    """No solver reached a checked optimum."""


class FcqrWarning(ModelWarning):
    """Base of every warning that fcqr gives."""


class MemoryWarning(FcqrWarning):
    """The work is likely to need more memory than the machine has."""


class ShortEntityWarning(FcqrWarning):
    """Some entities cannot support a fit of their own."""


class SparseWindowWarning(FcqrWarning):
    """Some kernel windows held too little data and were widened."""


class ExtremeQuantileWarning(FcqrWarning):
    """Few rows lie beyond the requested quantile."""


class DynamicBiasWarning(FcqrWarning):
    """A lagged response beside entity effects biases the estimates, and is not corrected."""


class BoundaryWarning(FcqrWarning):
    """A bandwidth or the group count was chosen at the end of its range."""


class SpuriousGroupsWarning(FcqrWarning):
    """Common shocks or trending levels may have made the groups."""


class TiesWarning(FcqrWarning):
    """So many responses are tied that the quantile sits on a mass point."""


class InferenceWarning(FcqrWarning):
    """Some intervals or tests could not be computed."""


class PredictionWarning(FcqrWarning):
    """Some rows could not be predicted."""


class MapWarning(FcqrWarning):
    """Some entities have no shape on the map."""
