"""Brain mask, tissues, and the mapping to the template."""
