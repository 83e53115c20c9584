"""The one gate that turns what users bring into checked tensors."""
