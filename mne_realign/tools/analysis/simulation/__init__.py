"""Simulate cortical regions, with waveforms given as formulas."""
