"""The release's number, below every layer that records it."""

__version__ = "0.4.0"
