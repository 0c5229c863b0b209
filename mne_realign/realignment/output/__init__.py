"""Realigned objects: their samples, their Info, and what lets MNE join them."""
