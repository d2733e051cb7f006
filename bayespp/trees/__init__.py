"""Growing trees, and the neighbour weights that they give."""
