"""The routes of the trips: equilibria, the cost-identical paths with Δ and M, and loadings."""
