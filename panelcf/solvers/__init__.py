"""Models of the untreated outcome: arrays, masks and unit counts in, counterfactuals out."""
