"""An Objective whose rows lie on a Dask cluster. Imported only once a collection is seen."""
