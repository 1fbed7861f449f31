"""The Triton kernel. It repeats the layers on purpose, and shares their tests."""
