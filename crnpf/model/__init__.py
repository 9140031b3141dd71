"""Reaction networks: their parts, and the readers that build them."""
