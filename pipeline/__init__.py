"""The command line: config, then trials on Dask, then Zarr stores, then figures and tables."""
