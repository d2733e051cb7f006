"""Read tabular file formats, and translate other programs' column names to those of bayespp."""
