"""The mathematics, in plain functions: passes on the device, small problems on the host."""
