"""Tests of some parameters that are valid however weak the others are."""
