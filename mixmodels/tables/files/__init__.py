"""Read tables from files as people save them, and write them back in the same form."""
