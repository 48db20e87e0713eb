"""`best-replies`: leaders who compete, with no regulator's decision above them."""
