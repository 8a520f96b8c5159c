"""Mixture models for incomplete data."""
