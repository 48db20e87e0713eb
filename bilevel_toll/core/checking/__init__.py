"""The certificate, and the fresh solves of each follower that it rests on."""
