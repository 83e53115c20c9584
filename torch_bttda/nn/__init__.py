"""The layers. Import them from `torch_bttda`."""
