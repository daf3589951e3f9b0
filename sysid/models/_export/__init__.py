"""Models outside `simulate`: in a loop, in python-control, in C and in a file."""
