"""The scikit-learn interfaces of the layers. Import them from `torch_bttda`."""
