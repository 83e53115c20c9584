"""The automatic fit, which takes blocks, ranks, shrinkage and smoothness from the data.

It is ours and not the paper's. `fit.fit_auto` runs the steps of the other modules in order.
"""
