"""Every choice, made from numbers. Nothing here sees a vector or a matrix."""
