"""The saved model: its schema, its migrations, and the archive that holds it."""
