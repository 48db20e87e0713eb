"""Followers within followers, and leaders who compete. Each is one block, whose reply is a solve of a smaller model."""
