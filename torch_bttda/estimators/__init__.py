"""scikit-learn faces of the layers. Import them from `torch_bttda`."""
