"""The wider model's solver: precoder, artificial noise and phases climb together."""
