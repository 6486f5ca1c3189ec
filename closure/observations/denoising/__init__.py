"""Measures the noise in readings, fills their gaps and smooths them."""
