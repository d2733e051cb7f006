"""Joint posterior draws for the rows of a table, and the summaries that are built on them.

`rows` selects the draws and arranges them in an xarray Dataset. `conditional` computes conditional
effects, and `contrasts` compares two settings of some columns. Both use `inputs`, which describes
and changes the columns that a model reads.
"""
