"""What users pass to a model and get from it, checked. Dask's workers need it too."""
