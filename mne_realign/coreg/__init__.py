"""Coregistration from the MEG signal."""
