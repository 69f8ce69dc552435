"""Dense linear algebra: QR factorizations, and the projection that solves every QP."""
