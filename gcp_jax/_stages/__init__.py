"""The default's strategy: its stages and their order."""
