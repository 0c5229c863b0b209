"""The MNE-C utilities."""
