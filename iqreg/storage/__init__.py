"""What is on disk: the container, the names of its keys, and the migrations."""
