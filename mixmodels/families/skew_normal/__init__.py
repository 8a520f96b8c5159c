"""Skew-normal components."""
