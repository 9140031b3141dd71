"""Read observed data, check them against a model, and lay them out for the engines.

A *series* is the data of one individual or one experiment. It may hold the path of continuously *observed
species*, with a row for every jump; *readings*, which are noisy observations at discrete times; and *inputs*,
which are covariates. A *range* in a cell is a censored observation. *Snapshots* are cross-sectional data, in
which each individual is seen once. A *reset* takes an accumulator species back to 0.

Reading goes from a source, to raw columns, to a table of numbers, to series:

read         `crnpf.read_observations`, and the conversion of any `data` argument to series.
sources      Splits a CSV or xlsx file, a DataFrame or a Dataset into columns of raw cells.
header       Decides which column of a header is which.
columns      Converts the raw columns to series, with the help of the modules that follow.
labels       Matches cells to the labels of an index.
long_form    Joins rows that have one label each into one row for each time.
numerals     Parses numbers, with a decimal point or a decimal comma.
ranges       Parses censored observations, such as 5..9 or <2.
times/       Finds the time of each row.
table        Builds series from a table of numbers.
lookalikes   Warns of a file that is probably being misread.
totals       Warns of counts that are set against the wrong interval.
series       `Observations`, which holds one series, and its checks against a model.

The engines then work from a schedule:

schedule     The *stops* of a pass over a series, which are the times at which an engine halts.
periodic     The times of the model's periodic events, moved onto the rows that they are meant for.
ahead        Extends the pattern of the rows beyond the data, for forecasts.
rounded_times  Finds the even grid behind rounded times, such as months in years.
rows         The data in a schedule as one table, and their digest.
"""
