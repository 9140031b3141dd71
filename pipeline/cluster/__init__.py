"""Dask: start or reach a cluster, and keep it supplied with trials."""
