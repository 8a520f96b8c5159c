"""Normal components."""
