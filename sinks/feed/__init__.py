"""What a window is told, by a running daemon or from an archive."""
