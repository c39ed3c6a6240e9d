"""One solve on one preconditioner: plain steps or a Krylov method, until it converges or is in trouble."""
