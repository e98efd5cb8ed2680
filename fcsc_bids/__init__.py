"""Functional and structural connectivity from raw BIDS data."""

__version__ = "0.3.0"
