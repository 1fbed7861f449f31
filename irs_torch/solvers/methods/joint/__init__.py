"""The method for any users, antennas and Eves: beams, artificial noise and phases together."""
