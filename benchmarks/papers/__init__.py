"""The tables of the four papers, regenerated. Published figures stand beside ours."""
