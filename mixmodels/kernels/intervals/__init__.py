"""Rows of normal components whose cells may be known only to lie in intervals."""
