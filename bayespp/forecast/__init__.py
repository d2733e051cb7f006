"""One probability distribution a row, and the ways to combine them."""
