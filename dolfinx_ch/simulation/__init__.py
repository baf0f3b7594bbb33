"""The loop, its guards, its history and its snapshot."""
