"""Tractography and its bookkeeping."""
