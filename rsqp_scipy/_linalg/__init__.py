"""Dense linear algebra: QR factorizations, the axes of an ellipsoid, and the projection that solves QPs."""
