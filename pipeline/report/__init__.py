"""Build the report of an output folder from its stores: figures, tables, metrics and a README.

`commands.report` calls `build.build_report`. The package `views` decides what each experiment's tables and
figure show. This package groups the stores and writes the files.

build       Opens and groups the stores, and calls the other modules.
items       One entry of the report, and the writing of its tables and figure.
sweep       The entry for a sweep, which compares its points.
scorecard   Compares our results with the numbers that the paper prints, which are in paper.yaml.
page        The text of the README.
folder      Checks that an existing README may be overwritten.
"""
