"""One file a `kind`, with specs and grouping. Importing it lets model files name every class."""

from bayespp.methods import grouping, spec  # noqa: F401
