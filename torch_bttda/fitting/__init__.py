"""Fitting the layers of a model, directly or inside a training loop."""
