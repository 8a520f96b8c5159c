"""Factor-analyser components."""
