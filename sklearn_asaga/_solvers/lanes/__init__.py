"""Several problems on the same sparse rows, in the lanes of one run of SAGA."""
