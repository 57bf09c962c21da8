"""What each difference between the paper, its authors' code and the corrected model does."""
