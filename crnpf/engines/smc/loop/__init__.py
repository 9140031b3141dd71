"""The particle filter's loop, in compiled code. It knows no model, and calls the model's kernels by address.

advance.py       the loop; start reading here
resampling.py    1. resample, if that is due
propagation.py   2. simulate to the next stop (a time at which the filter halts), and apply its observation
weights.py       3. the effective sample size and the likelihood
alive.py         4. simulate again from the last readings if too few particles fit the next
recording.py     5. record the results, with binning.py, ancestry.py and misfit.py

many.py          runs many small filters, one after another
state.py         what a filter keeps; memory.py allocates it
"""
