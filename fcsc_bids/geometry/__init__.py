"""Images, transforms, registration and resampling. World space is RAS millimetres."""
