"""Fitting the layers of a model, directly or inside a training loop.

- `driver` fits the layers in the order in which the data reach them, for `fit_layers` and both
  callbacks. `plan` tracks what is left to fit, and `tracing` finds the input of each module.
- `selection` is the rule for which trials a fit reads.
- `training` feeds those trials to the driver through a training step.
- `diagnostics` holds warnings, none of which alters a fit.
- `batched` fits several copies of a model at once, for `fit_each` and for inner folds.
"""
