"""The ready-made networks, built of public layers."""
