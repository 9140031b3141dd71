"""From the stores in a folder to its figures, tables, scorecard and README."""
