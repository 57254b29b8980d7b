"""Tables and frames to clean arrays: reading, validation and encoding."""
