"""Group methods that join function and structure."""
