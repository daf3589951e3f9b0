"""State-space models beside the subspace methods of SIPPY, and on simulated plants."""
