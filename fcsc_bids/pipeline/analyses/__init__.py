"""Running and writing the group methods, for the app and the tools alike."""
