"""Speed, memory and device checks, and the peers that they are measured against."""
