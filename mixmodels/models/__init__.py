"""PyMC factories, distributions and step methods. Nothing else imports PyMC."""
