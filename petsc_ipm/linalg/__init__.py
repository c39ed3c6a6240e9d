"""Arrays, matrices and Gram matrices: what all the parts compute with."""
