"""The local lab, and what runs on it."""
