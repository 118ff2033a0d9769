"""What many fits show. Each study takes arrays and returns plain values."""
