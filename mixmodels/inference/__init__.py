"""Drivers that fit any mixture: EM, starting points and the Gibbs loop."""
