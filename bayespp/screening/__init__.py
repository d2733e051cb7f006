"""Signs that a table is wrong though every value in it is legal."""
