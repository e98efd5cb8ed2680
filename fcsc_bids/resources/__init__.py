"""The template and atlases that ship with the package."""
