"""Checked data: what they are, how they are held, and how they reach a device."""
