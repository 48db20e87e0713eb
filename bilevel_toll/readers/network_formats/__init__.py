"""Formats that hold a whole network. Each module gathers its format's tables into `Parts`."""
