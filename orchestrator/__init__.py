"""The daemon and its pipeline, a sub-package a stage."""
