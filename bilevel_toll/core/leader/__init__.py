"""The leader, read once: its form as arrays and expressions, and the switches in it."""
