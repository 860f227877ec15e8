"""Draws compiled by Numba, one at a time. Python calls only `factor_draws` and `mc_draws`.

Both objectives depend on the units through sums of squares and products within each pattern of
fitted cells. So a draw is first reduced to a few rows that have the same sums.
"""
