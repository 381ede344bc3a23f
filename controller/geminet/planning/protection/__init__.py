"""Protection: give up a little of the usual MLU to lower the worst just after a failure."""
