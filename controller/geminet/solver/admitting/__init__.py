"""Admits the most traffic that fits: refusing it is one more candidate beside a pair's paths.

`kernels` has the passes over the path tables, `offers` turns link prices into admitted loads, and
`ascent` finds the prices.
"""
