"""Data: observed paths and readings, the readers that build them, and the stops of a pass over them."""
