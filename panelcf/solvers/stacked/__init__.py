"""Many resamples of a two-way factor model or matrix completion at once.

One draw is so small that its time goes on calls and not on arithmetic. These modules take the steps
of `newton` and `descent` for a block of draws together, or hand them to `compiled`. They leave any
unusual draw to the general solvers.
"""
