"""The studies of Manderson & Goudie's paper, their figures and claims, and the command line."""
