"""Layers that turn trials into the tensors which the discriminant layers read."""
