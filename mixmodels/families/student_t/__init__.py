"""Student's t components."""
