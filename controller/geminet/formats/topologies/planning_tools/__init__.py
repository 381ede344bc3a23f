"""The files of planning tools and of research data sets."""
