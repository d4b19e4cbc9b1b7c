"""Dense linear algebra for the interior-point method."""
