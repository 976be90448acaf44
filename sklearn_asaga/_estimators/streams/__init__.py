"""`partial_fit`: each batch is solved under a quadratic that stands in for the rows before it."""
