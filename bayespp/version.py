"""The version number of bayespp."""

__version__ = "1.2.0.dev0"
