"""A seeded differential test of every route against a plain solver."""
