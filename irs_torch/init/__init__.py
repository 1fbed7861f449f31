"""Starting phases: spectral, random and learned."""
