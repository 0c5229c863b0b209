"""Cortical patches, and distances along the cortex."""
