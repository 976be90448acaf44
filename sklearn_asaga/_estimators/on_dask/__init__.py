"""The estimators on Dask collections. Imported only once such a collection is seen."""
