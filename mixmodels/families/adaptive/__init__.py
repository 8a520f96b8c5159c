"""Normal components under a prior that learns how much they share."""
