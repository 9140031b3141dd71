"""Results as figures. This is the only room that imports matplotlib, and no result depends on it."""
