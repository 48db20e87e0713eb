"""Numerical methods that several strategies share. They know arrays, and nothing of leaders or followers."""
