"""Fit the present cells of a tensor, and judge the fit on cells that are held out."""
