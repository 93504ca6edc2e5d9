"""The CVXPY models of dispatch, auction and allocation, and the relaxation loop that they share."""
