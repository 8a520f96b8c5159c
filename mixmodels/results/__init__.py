"""What a fit answers, and how it is checked and stored."""
