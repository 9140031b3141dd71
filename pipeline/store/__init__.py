"""Zarr stores of trials. docs/stores.md describes the format."""
