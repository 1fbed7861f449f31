"""A site in three dimensions: planar arrays anywhere, and the channels between them."""
