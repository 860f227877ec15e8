"""`search.Searches` compiled by Numba, a draw at a time. Nothing else imports Numba.

The objective depends on the units through sums of squares and products within each pattern of
fitted cells. So a draw is first reduced to a few rows that have the same sums.
"""
