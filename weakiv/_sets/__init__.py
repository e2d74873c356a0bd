"""The inversion of tests, to intervals and regions as numbers."""
