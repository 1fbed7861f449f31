"""What the commands do, without any printing."""
